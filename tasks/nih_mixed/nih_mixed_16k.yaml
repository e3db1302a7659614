include: ../_nih_mixed.yml
task: nih_mixed_16k
dataset_kwargs: {length: 16384}
