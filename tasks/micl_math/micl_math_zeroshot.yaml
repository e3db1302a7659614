include: ../_micl.yml
task: micl_math_zeroshot
dataset_kwargs: {length: 4096, kind: math, mode: zeroshot}
