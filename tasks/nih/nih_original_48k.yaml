include: ../_nih.yml
task: nih_original_48k
dataset_kwargs: {length: 49152, noisy: false}
