# One row, which scores a checkpoint as it is saved. `--tasks nih_packed_64k` guards another length.
format: 1
description: "A regression guard for a checkpoint's scaling: 50 needles, packed ten to a long haystack"
tasks: [nih_packed_32k]
metadata: {haystacks: 5}
gen_kwargs: {max_gen_toks: 32}
control: false
methods:
  - rope
