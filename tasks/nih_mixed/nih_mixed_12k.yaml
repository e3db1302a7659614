include: ../_nih_mixed.yml
task: nih_mixed_12k
dataset_kwargs: {length: 12288}
