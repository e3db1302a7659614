"""Prompt builders: haystacks, needles, questions and many-shot problems, sized in a model's own tokens."""
