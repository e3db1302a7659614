include: ../_micl_group.yml
group: micl_math_4k
task: [micl_math_needle_4k, micl_math_skip_4k]
