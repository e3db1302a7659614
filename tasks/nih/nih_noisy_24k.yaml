include: ../_nih.yml
task: nih_noisy_24k
dataset_kwargs: {length: 24576, noisy: true}
