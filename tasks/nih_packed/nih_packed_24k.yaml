include: ../_nih_packed.yml
task: nih_packed_24k
dataset_kwargs: {length: 24576}
