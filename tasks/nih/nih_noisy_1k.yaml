include: ../_nih.yml
task: nih_noisy_1k
dataset_kwargs: {length: 1024, noisy: true}
