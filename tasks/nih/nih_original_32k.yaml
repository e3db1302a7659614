include: ../_nih.yml
task: nih_original_32k
dataset_kwargs: {length: 32768, noisy: false}
