include: ../_nih.yml
task: nih_original_8k
dataset_kwargs: {length: 8192, noisy: false}
