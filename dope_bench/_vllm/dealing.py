"""Share requests among vLLM's replicas, so that no two prefill the same haystack."""

from collections.abc import Sequence

from dope_bench._engine.tree import Branch, TokenIds, build_tree


def replicas_of(prompts: Sequence[TokenIds], budgets: Sequence[int], replicas: int) -> list[int]:
    """For each prompt, its replica. They get about equal numbers of tokens to prefill and to write.

    Prompts that share most of their tokens stay together, unless what they do not share is more than one
    replica's part. The many problems after one set of shots are thus spread out.
    """

    def tokens(branches: list[Branch]) -> int:
        return sum(branch.stop - branch.start + budgets[branch.index] for branch in branches)

    tree, families = build_tree(prompts), list[list[Branch]]()
    for branch in tree.branches:
        if 2 * branch.start <= branch.stop:
            families.append([])
        families[-1].append(branch)
    part, dealt, chosen = max(tokens(tree.branches), 1) / replicas, 0, [0] * len(prompts)
    for family in families:
        for hand in [[branch] for branch in family] if tokens(family[1:]) > part else [family]:
            size = tokens(hand)
            for branch in hand:
                chosen[branch.index] = min(int((dealt + size / 2) / part), replicas - 1)
            dealt += size
    return chosen
