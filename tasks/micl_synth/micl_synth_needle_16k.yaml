include: ../_micl.yml
task: micl_synth_needle_16k
dataset_kwargs: {length: 16384, kind: synth, mode: needle}
