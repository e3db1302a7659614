include: ../_nih_mixed.yml
task: nih_mixed_4k
dataset_kwargs: {length: 4096}
