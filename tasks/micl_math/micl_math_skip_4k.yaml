include: ../_micl.yml
task: micl_math_skip_4k
dataset_kwargs: {length: 4096, kind: math, mode: skip}
