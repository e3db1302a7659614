include: ../_nih_packed.yml
task: nih_packed_12k
dataset_kwargs: {length: 12288}
