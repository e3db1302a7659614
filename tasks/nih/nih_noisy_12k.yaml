include: ../_nih.yml
task: nih_noisy_12k
dataset_kwargs: {length: 12288, noisy: true}
