include: ../_micl.yml
task: micl_synth_needle_4k
dataset_kwargs: {length: 4096, kind: synth, mode: needle}
