include: ../_nih_packed.yml
task: nih_packed_1k
dataset_kwargs: {length: 1024}
