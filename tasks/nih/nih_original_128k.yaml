include: ../_nih.yml
task: nih_original_128k
dataset_kwargs: {length: 131072, noisy: false}
