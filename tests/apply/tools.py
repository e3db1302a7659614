"""Padded batches, and `generate` on them."""

import torch

PAD = 2


def padded(prompts, side="left"):
    rows = [torch.as_tensor(prompt).long() for prompt in prompts]
    ids = torch.nn.utils.rnn.pad_sequence(rows, True, -1, side)
    return {"input_ids": ids.masked_fill(ids < 0, PAD), "attention_mask": (ids >= 0).long()}


def generate(model, inputs, count=6, **options):
    """Exactly `count` new tokens, greedy unless told otherwise."""
    defaults = {"do_sample": False, "eos_token_id": None, "output_logits": True}
    return model.generate(**inputs, max_new_tokens=count, return_dict_in_generate=True, **defaults | options)


def cache_of(output):
    """As an argument, under the name that this release of transformers has for it."""
    name = "cache" if "cache" in output else "past_key_values"
    return {name: output[name]}


def assert_follows(reference, output, inputs, tolerance=5e-4):
    """Each step of each row has the logits that `reference` gives that row alone, without its padding."""
    width = inputs["input_ids"].shape[1]
    for row, (ids, real) in enumerate(zip(inputs["input_ids"], inputs["attention_mask"].bool(), strict=True)):
        wanted = reference([*ids[real].tolist(), *output.sequences[row, width:-1].tolist()])
        got = torch.stack(output.logits, 1)[row]
        torch.testing.assert_close(got, wanted[-len(got) :], atol=tolerance, rtol=0)
