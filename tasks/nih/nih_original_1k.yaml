include: ../_nih.yml
task: nih_original_1k
dataset_kwargs: {length: 1024, noisy: false}
