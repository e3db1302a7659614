# Shared by the perplexity tasks. Raise the version whenever a default text or a metric changes.
class: !function dope_bench.harness.tasks.TextTask
builder: !function dope_bench.prompts.perplexity.TextPrompts
output_type: generate_until  # as in all our tasks, though this one asks only for likelihoods
test_split: test
num_fewshot: 0
generation_kwargs: {until: [], max_gen_toks: 0, do_sample: false, temperature: 0.0}
metric_list:
  - {metric: text_loss, aggregation: mean, higher_is_better: false}
  - {metric: perplexity, aggregation: perplexity, higher_is_better: false}
metadata:
  version: 1
  task_kind:
    name: perplexity
    metrics:
      text_loss: {bounds: [0, null], smooth: true}
      perplexity: {bounds: [1, null], smooth: true}
    ranks: text_loss
    cluster: text
    any_length: true
