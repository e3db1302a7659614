include: ../_micl.yml
task: micl_synth_zeroshot
dataset_kwargs: {length: 4096, kind: synth, mode: zeroshot}
