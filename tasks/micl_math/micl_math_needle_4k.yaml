include: ../_micl.yml
task: micl_math_needle_4k
dataset_kwargs: {length: 4096, kind: math, mode: needle}
