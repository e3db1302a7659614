include: ../_nih_packed.yml
task: nih_packed_noisy_4k
dataset_kwargs: {length: 4096, noisy: true}
