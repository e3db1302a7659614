include: ../_nih_mixed.yml
task: nih_mixed_56k
dataset_kwargs: {length: 57344}
