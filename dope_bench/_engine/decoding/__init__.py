"""From logits to a reply: sampling, drafts and the decoding loop."""
