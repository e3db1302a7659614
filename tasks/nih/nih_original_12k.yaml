include: ../_nih.yml
task: nih_original_12k
dataset_kwargs: {length: 12288, noisy: false}
