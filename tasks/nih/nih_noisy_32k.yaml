include: ../_nih.yml
task: nih_noisy_32k
dataset_kwargs: {length: 32768, noisy: true}
