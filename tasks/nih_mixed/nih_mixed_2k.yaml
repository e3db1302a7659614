include: ../_nih_mixed.yml
task: nih_mixed_2k
dataset_kwargs: {length: 2048}
