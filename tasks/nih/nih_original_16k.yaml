include: ../_nih.yml
task: nih_original_16k
dataset_kwargs: {length: 16384, noisy: false}
