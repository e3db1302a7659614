# Raise the version whenever the prompt or a metric changes.
include: _nih.yml
builder: !function dope_bench.prompts.questions.QuestionPrompts
generation_kwargs:
  until: [".\n", "\nQuestion:"]  # not at any newline: a reply may open with ":" and answer on the next line
  max_gen_toks: 64
  do_sample: false
  temperature: 0.0
metric_list:
  - {metric: recall, aggregation: mean, higher_is_better: true}
  - {metric: f1, aggregation: mean, higher_is_better: true}
  - {metric: exact_match, aggregation: mean, higher_is_better: true}
  - {metric: likelihood, aggregation: mean, higher_is_better: true}
metadata:
  version: 2
  task_kind:
    name: own_questions
    metrics: {likelihood: {smooth: true}}
    ranks: recall
    second: likelihood
    exact: exact_match
    cluster: text
    pooled: true
    takes_turns: true
    scorer: question
