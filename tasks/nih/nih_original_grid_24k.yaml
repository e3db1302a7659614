include: ../_nih.yml
task: nih_original_grid_24k
dataset_kwargs: {length: 24576, noisy: false, grid: true}
