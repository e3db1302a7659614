include: ../_nih_packed.yml
task: nih_packed_noisy_8k
dataset_kwargs: {length: 8192, noisy: true}
