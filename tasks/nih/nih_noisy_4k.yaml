include: ../_nih.yml
task: nih_noisy_4k
dataset_kwargs: {length: 4096, noisy: true}
