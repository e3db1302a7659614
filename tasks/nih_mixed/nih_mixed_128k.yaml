include: ../_nih_mixed.yml
task: nih_mixed_128k
dataset_kwargs: {length: 131072}
