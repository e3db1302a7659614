include: ../_nih_mixed.yml
task: nih_mixed_64k
dataset_kwargs: {length: 65536}
