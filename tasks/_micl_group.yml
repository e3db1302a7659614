# Shared by the many-shot groups, whose score weighs needle and skip equally.
aggregate_metric_list:
  - metric: acc
    aggregation: mean
    weight_by_size: false
  - metric: answered
    aggregation: mean
    weight_by_size: false
  - metric: timed_out
    aggregation: mean
    weight_by_size: false
metadata:
  version: 1
