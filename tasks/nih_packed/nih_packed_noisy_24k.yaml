include: ../_nih_packed.yml
task: nih_packed_noisy_24k
dataset_kwargs: {length: 24576, noisy: true}
