# A run past the model's real 8k window takes hours on a laptop. Here train_length pretends that the
# window is 1k, so the methods rescale as they would there. The model has no need of it.
format: 1
description: "A quick tour inside the model's real window, with a pretended 1k one: it shows the tool, not which method wins"
model_args:
  pretrained: smollm2-135m
  train_length: 1024
tasks:
  - task: [nih_original_2k, nih_noisy_2k]
    limit: 10
  - task: micl_synth_skip_4k
    limit: 8
    gen_kwargs: {max_gen_toks: 96}
methods:
  - dynamic_ntk
  - dope_all
