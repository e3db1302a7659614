include: ../_micl.yml
task: micl_math_needle_8k
dataset_kwargs: {length: 8192, kind: math, mode: needle}
