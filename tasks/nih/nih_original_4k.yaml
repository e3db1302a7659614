include: ../_nih.yml
task: nih_original_4k
dataset_kwargs: {length: 4096, noisy: false}
