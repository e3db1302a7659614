include: ../_micl.yml
task: micl_synth_needle_8k
dataset_kwargs: {length: 8192, kind: synth, mode: needle}
