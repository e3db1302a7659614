include: ../_nih_mixed.yml
task: nih_mixed_8k
dataset_kwargs: {length: 8192}
