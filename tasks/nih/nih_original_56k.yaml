include: ../_nih.yml
task: nih_original_56k
dataset_kwargs: {length: 57344, noisy: false}
