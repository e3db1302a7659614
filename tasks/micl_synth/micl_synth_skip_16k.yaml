include: ../_micl.yml
task: micl_synth_skip_16k
dataset_kwargs: {length: 16384, kind: synth, mode: skip}
