include: ../_nih_packed.yml
task: nih_packed_noisy_128k
dataset_kwargs: {length: 131072, noisy: true}
