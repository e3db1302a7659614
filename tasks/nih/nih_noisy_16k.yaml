include: ../_nih.yml
task: nih_noisy_16k
dataset_kwargs: {length: 16384, noisy: true}
