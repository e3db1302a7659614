# Shared by the packed needle tasks. Raise the version whenever a default prompt or a metric changes.
include: _nih.yml
builder: !function dope_bench.prompts.nih.PackedPrompts
metric_list:
  - {metric: recall, aggregation: mean, higher_is_better: true}
  - {metric: exact_match, aggregation: mean, higher_is_better: true}
  - {metric: likelihood, aggregation: mean, higher_is_better: true}
metadata:
  version: 3
  scores_as: [1, 2]  # earlier versions that give the same prompt and reply the same scores
  task_kind:
    name: nih_packed
    metrics: {likelihood: {smooth: true}}
    ranks: recall
    second: likelihood
    exact: exact_match
    cluster: haystack
    pooled: true
    takes_turns: true
    twin: [nih_packed_noisy_, nih_packed_]
    any_length: true
    anchor: 1024
    scorer: needle
