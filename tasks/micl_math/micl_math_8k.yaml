include: ../_micl_group.yml
group: micl_math_8k
task: [micl_math_needle_8k, micl_math_skip_8k]
