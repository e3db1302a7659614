# One row, which scores a checkpoint as it is saved. Give the length that it serves, as `--length 32k`.
format: 1
description: "A regression guard for a checkpoint's long context: 150 questions and a loss, from 5 haystacks"
tasks: [nih_mixed]
metadata: {haystacks: 5}
gen_kwargs: {max_gen_toks: 32}
control: false
methods:
  - rope
