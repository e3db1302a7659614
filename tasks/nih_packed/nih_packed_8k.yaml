include: ../_nih_packed.yml
task: nih_packed_8k
dataset_kwargs: {length: 8192}
