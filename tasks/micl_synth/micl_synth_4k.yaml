include: ../_micl_group.yml
group: micl_synth_4k
task: [micl_synth_needle_4k, micl_synth_skip_4k]
