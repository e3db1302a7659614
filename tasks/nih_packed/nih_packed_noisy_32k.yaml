include: ../_nih_packed.yml
task: nih_packed_noisy_32k
dataset_kwargs: {length: 32768, noisy: true}
