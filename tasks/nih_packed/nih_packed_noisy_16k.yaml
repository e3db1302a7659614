include: ../_nih_packed.yml
task: nih_packed_noisy_16k
dataset_kwargs: {length: 16384, noisy: true}
