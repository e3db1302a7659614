# Shared by the mixed tasks. Raise the version whenever a default prompt or a metric changes.
include: _nih.yml
builder: !function dope_bench.prompts.mixed.MixedPrompts
metric_list:
  - {metric: score, aggregation: mean, higher_is_better: true}
  - {metric: copy, aggregation: mean, higher_is_better: true}
  - {metric: lookup, aggregation: mean, higher_is_better: true}
  - {metric: latest, aggregation: mean, higher_is_better: true}
  - {metric: text_loss, aggregation: mean, higher_is_better: false}
  - {metric: likelihood, aggregation: mean, higher_is_better: true}
metadata:
  version: 2
  task_kind:
    name: nih_mixed
    metrics:
      # Guessing among the hidden facts gives 1/16 in lookup and 1/2 in latest.
      score: {able_from: 0.3}
      lookup: {able_from: 0.2}
      latest: {able_from: 0.6}
      text_loss: {bounds: [0, null], smooth: true}
      likelihood: {smooth: true}
    ranks: score
    second: likelihood
    skills: [copy, lookup, latest, text_loss]
    cluster: haystack
    pooled: true
    takes_turns: true
    any_length: true
    anchor: 2048
    from_window: true
    scorer: skill
