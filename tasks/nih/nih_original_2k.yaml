include: ../_nih.yml
task: nih_original_2k
dataset_kwargs: {length: 2048, noisy: false}
