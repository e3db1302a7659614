include: ../_nih_mixed.yml
task: nih_mixed_24k
dataset_kwargs: {length: 24576}
