"""Prompt builders: haystacks, needles and many-shot problems, sized in a model's own tokens."""
