include: ../_nih.yml
task: nih_original_grid_64k
dataset_kwargs: {length: 65536, noisy: false, grid: true}
