# Shared by the many-shot tasks. Raise the version whenever a default prompt or a metric changes.
class: !function dope_bench.harness.tasks.BuiltTask
builder: !function dope_bench.prompts.manyshot.ManyShotPrompts
output_type: generate_until
test_split: test
num_fewshot: 0
target_delimiter: "\n"
gen_prefix: "Solution:"
generation_kwargs:
  until: ["</s>", "<|im_end|>", "<|endoftext|>", "Problem:"]
  max_gen_toks: 2048
  do_sample: false
  temperature: 0.0
metric_list:
  - {metric: acc, aggregation: mean, higher_is_better: true}
  - {metric: answered, aggregation: mean, higher_is_better: true}
  - {metric: timed_out, aggregation: mean, higher_is_better: false}
metadata:
  version: 4
  task_kind:
    name: micl
    ranks: acc
    cluster: problem
    scorer: problem
