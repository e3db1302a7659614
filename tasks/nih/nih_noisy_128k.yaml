include: ../_nih.yml
task: nih_noisy_128k
dataset_kwargs: {length: 131072, noisy: true}
