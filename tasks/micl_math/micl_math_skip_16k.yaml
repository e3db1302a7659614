include: ../_micl.yml
task: micl_math_skip_16k
dataset_kwargs: {length: 16384, kind: math, mode: skip}
