include: ../_nih.yml
task: nih_noisy_2k
dataset_kwargs: {length: 2048, noisy: true}
