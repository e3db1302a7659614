include: ../_nih_packed.yml
task: nih_packed_noisy_64k
dataset_kwargs: {length: 65536, noisy: true}
