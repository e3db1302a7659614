include: ../_nih.yml
task: nih_noisy_48k
dataset_kwargs: {length: 49152, noisy: true}
