include: ../_nih_packed.yml
task: nih_packed_2k
dataset_kwargs: {length: 2048}
