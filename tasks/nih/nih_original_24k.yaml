include: ../_nih.yml
task: nih_original_24k
dataset_kwargs: {length: 24576, noisy: false}
