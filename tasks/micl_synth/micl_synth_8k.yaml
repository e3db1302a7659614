include: ../_micl_group.yml
group: micl_synth_8k
task: [micl_synth_needle_8k, micl_synth_skip_8k]
