include: ../_nih.yml
task: nih_noisy_56k
dataset_kwargs: {length: 57344, noisy: true}
