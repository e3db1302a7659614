include: ../_nih_packed.yml
task: nih_packed_noisy_48k
dataset_kwargs: {length: 49152, noisy: true}
