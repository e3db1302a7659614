include: ../_nih_mixed.yml
task: nih_mixed_32k
dataset_kwargs: {length: 32768}
