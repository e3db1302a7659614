# Shared by the needle tasks. Raise the version whenever a default prompt or a metric changes.
class: !function dope_bench.harness.tasks.BuiltTask
builder: !function dope_bench.prompts.nih.NeedlePrompts
output_type: generate_until
test_split: test
num_fewshot: 0
# Stands between question and lead-in, unless a chat template starts a turn there.
target_delimiter: "\nAnswer: "
gen_prefix: lead_in
generation_kwargs:
  until: ["\n"]
  max_gen_toks: 50
  do_sample: false
  temperature: 0.0
metric_list:
  - {metric: recall, aggregation: mean, higher_is_better: true}
  - {metric: exact_match, aggregation: mean, higher_is_better: true}
metadata:
  version: 3
  scores_as: [1, 2]  # earlier versions that give the same prompt and reply the same scores
  task_kind:
    name: nih
    ranks: recall
    exact: exact_match
    cluster: needle
    twin: [nih_noisy_, nih_original_]
    sweep: _grid
    any_length: true
    anchor: 1024
    scorer: needle
