include: ../_nih_mixed.yml
task: nih_mixed_48k
dataset_kwargs: {length: 49152}
