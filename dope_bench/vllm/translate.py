"""The engine's requests in vLLM's terms, and its answers cut where the engine would have ended them."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

from dope_bench.engine.requests import Branch, Generation, Request, Scoring, TokenIds, build_tree
from dope_bench.errors import DopeError
from dope_bench.harness.generation import Stop, StopAfterThinking

Json = dict[str, Any]

_WARPERS = ("temperature", "top_k", "top_p", "min_p", "typical_p")
_LACKING = ("no_repeat_ngram_size", "bad_words_ids", "suppress_tokens", "typical_p")
_SHARED = ("repetition_penalty", "temperature", "top_k", "top_p", "min_p")  # as transformers reads them


def _budget(request: Request) -> int:
    """vLLM always writes a token, even to score."""
    return 1 if isinstance(request, Scoring) else request.budget


def checked_length(requests: Sequence[Request]) -> int:
    """The length that vLLM needs for `requests`. Refuses generation arguments that it lacks."""
    for request in requests:
        given = _given(request) if isinstance(request, Generation) else {}
        lacking = [name for name in given if name in _LACKING]
        if {"min_p", "top_p"} <= given.keys():  # vLLM applies min_p first, and so keeps other tokens.
            lacking.append("min_p after top_p")
        if lacking:
            raise DopeError(
                f"vLLM has no {lacking[0]}, which --gen_kwargs, the task or the checkpoint sets. Switch it "
                "off with --gen_kwargs, or use --backend dope."
            )
    return max(len(request.tokens) + _budget(request) for request in requests)


def serve(
    ask: Callable[[list[Json]], list[Any]],
    requests: Sequence[Request],
    done: Callable[[int, Any], None],
    portion: int,
    replicas: int = 1,
) -> None:
    """Call `done(request number, result)` as `Engine.serve` does. Like prompts are sent side by side."""
    order = sorted(range(len(requests)), key=lambda index: requests[index].tokens.tobytes())
    for first in range(0, len(order), portion):
        replies: dict[int, list[int]] = {index: [] for index in order[first : first + portion]}
        while replies:  # A reply with thoughts takes a second call for its answer.
            some = [requests[index] for index in replies]
            chosen = _replicas([request.tokens for request in some], list(map(_budget, some)), replicas)
            asked = zip(some, replies.values(), chosen, strict=True)
            answers = ask([_asked(request, reply) | {"replica": own} for request, reply, own in asked])
            for index, answer in zip(list(replies), answers, strict=True):
                if isinstance(request := requests[index], Scoring):
                    del replies[index]
                    done(index, tuple(answer))
                elif _extend(request, replies[index], answer):
                    done(index, replies.pop(index))


def _replicas(prompts: Sequence[TokenIds], budgets: Sequence[int], replicas: int) -> list[int]:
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
        for group in [[branch] for branch in family] if tokens(family[1:]) > part else [family]:
            size = tokens(group)
            for branch in group:
                chosen[branch.index] = min(int((dealt + size / 2) / part), replicas - 1)
            dealt += size
    return chosen


def _given(request: Generation) -> Json:
    """The penalties and sampling arguments that are at work."""
    if (sampling := request.sampling) is None:
        return {}
    given = {f.name: value for f in fields(sampling) if (value := getattr(sampling, f.name)) != f.default}
    return {n: value for n, value in given.items() if value != [] and ("seed" in given or n not in _WARPERS)}


def _asked(request: Request, reply: list[int]) -> Json:
    if isinstance(request, Scoring):
        return {"tokens": request.tokens.tolist(), "scored": request.scored}
    given, room = _given(request), request.budget - len(reply)
    sampling = {
        "temperature": float("seed" in given),
        **{name: given[name] for name in _SHARED if name in given},
        "min_tokens": min(max(given.get("min_new_tokens", 0) - len(reply), 0), room),
        "max_tokens": room,
        "ignore_eos": True,  # The request names its own.
        "skip_special_tokens": False,
        "spaces_between_special_tokens": False,
    }
    if "seed" in given:
        sampling["seed"] = (given["seed"] + len(reply)) % 2**63
    return {"tokens": request.prompt.tolist() + reply, "sampling": sampling | _pauses(request, reply)}


def _pauses(request: Generation, reply: list[int]) -> Json:
    """Where vLLM should hand back. That only saves work: `_extend` decides where a reply ends."""
    stop = request.finished
    if isinstance(stop, StopAfterThinking):
        if stop.thought(reply) is None:
            room = stop.thinking.budget - len(reply)
            return {"stop": [stop.thinking.mark], "stop_token_ids": stop.stop.eos, "max_tokens": room}
        stop = stop.stop
    assert isinstance(stop, Stop)
    return {"stop": stop.stops, "stop_token_ids": stop.eos}


def _extend(request: Generation, reply: list[int], written: list[int]) -> bool:
    """Add what vLLM wrote, up to any text that is forced in its place. Whether that ends the reply."""
    if not written:
        raise DopeError("vLLM gave up on a request. Run again to resume, or use --backend dope.")
    tokens, forcing = iter(written), False
    while True:
        forced = request.force(reply) if request.force else None
        if forced is not None:
            reply.append(forced)
            forcing = True
        elif forcing or (token := next(tokens, None)) is None:
            return False
        else:
            reply.append(token)
        if len(reply) == request.budget or request.finished(reply):
            return True
