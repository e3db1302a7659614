include: ../_micl_group.yml
group: micl_synth_16k
task: [micl_synth_needle_16k, micl_synth_skip_16k]
