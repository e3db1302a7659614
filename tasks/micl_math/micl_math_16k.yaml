include: ../_micl_group.yml
group: micl_math_16k
task: [micl_math_needle_16k, micl_math_skip_16k]
