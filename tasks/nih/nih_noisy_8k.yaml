include: ../_nih.yml
task: nih_noisy_8k
dataset_kwargs: {length: 8192, noisy: true}
