include: ../_micl.yml
task: micl_synth_skip_4k
dataset_kwargs: {length: 4096, kind: synth, mode: skip}
