include: ../_nih.yml
task: nih_noisy_grid_64k
dataset_kwargs: {length: 65536, noisy: true, grid: true}
