include: ../_nih_packed.yml
task: nih_packed_noisy_56k
dataset_kwargs: {length: 57344, noisy: true}
