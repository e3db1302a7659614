include: ../_nih_packed.yml
task: nih_packed_32k
dataset_kwargs: {length: 32768}
