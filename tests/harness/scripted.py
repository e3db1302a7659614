"""A real tiny model whose next token depends on the last alone, so that a test can write its replies."""

import torch

from tests.tiny import tiny_model, tiny_tokenizer

# As Qwen3's: a begun answer follows an empty think block, and so does an open turn with thinking off.
TEMPLATE = (
    "{% for m in messages %}[{{ m.role }}]\n"
    "{% if m.role == 'assistant' and loop.last %}<think>\n\n</think>\n\n{% endif %}"
    "{{ m.content }}{{ eos_token }}{% endfor %}"
    "{% if add_generation_prompt %}[assistant]\n"
    "{% if enable_thinking is false %}<think>\n\n</think>\n\n{% endif %}{% endif %}"
)


def scripted(*chains, template=TEMPLATE, special=()):
    """Each chain is a cue and then pieces of reply, each a token. Other text is followed by `</s>`."""
    tokenizer = tiny_tokenizer()
    tokenizer.chat_template = template
    tokenizer.add_tokens(list(special), special_tokens=True)
    pieces = [piece for _, *rest in chains for piece in rest if piece not in special]
    tokenizer.add_tokens([piece for piece in pieces if len(encode(tokenizer, piece)) > 1])
    following = {}
    for chain in chains:
        ids = [encode(tokenizer, piece)[-1] for piece in chain]
        following |= zip(ids, ids[1:], strict=False)
    model = tiny_model(vocab_size=len(tokenizer), max_position_embeddings=8192)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            if "norm" not in name:
                weight.zero_()
        embedding, head = model.model.embed_tokens.weight, model.lm_head.weight
        embedding[:, 0], head[tokenizer.eos_token_id, 0] = 1, 1
        for place, (token, after) in enumerate(following.items(), 1):
            embedding[token, place], head[after, place] = 1, 2
    return {"pretrained": model, "tokenizer": tokenizer}


def encode(tokenizer, text):
    return tokenizer.encode(text, add_special_tokens=False)
