include: ../_micl.yml
task: micl_math_needle_16k
dataset_kwargs: {length: 16384, kind: math, mode: needle}
