include: ../_nih.yml
task: nih_original_64k
dataset_kwargs: {length: 65536, noisy: false}
