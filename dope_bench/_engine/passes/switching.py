"""`longrope`: a checkpoint with two sets of frequencies, where a sequence's own length picks one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from dope_bench._engine.passes.runner import Runner
from dope_bench._engine.passes.tally import Scoring
from dope_bench._methods.method import Method

Done = Callable[[int, Any], None]


def serve(
    runner: Runner,
    compute: Callable[[Method, Sequence[Any], Done], None],
    method: Method,
    requests: Sequence[Any],
    done: Done,
) -> None:
    """`compute` short requests with the short frequencies, and long ones with the long.

    A reply that grows past the switch goes on among the long, its prefix computed again, as in transformers.
    """
    switch = runner.architecture.switch
    if switch is None:
        return compute(method, requests, done)
    short, long = dict[int, Any](), dict[int, Any]()
    for index, request in enumerate(requests):
        if isinstance(request, Scoring):
            (short if len(request.tokens) - 1 <= switch else long)[index] = request
        elif (room := switch + 1 - len(request.prompt)) > len(request.begun):
            short[index] = replace(request, budget=min(request.budget, room))
        else:
            long[index] = request

    def end_short(index: int, result: Any) -> None:
        request = requests[index]
        if isinstance(request, Scoring) or len(result) == request.budget or request.finished(result):
            done(index, result)
        else:
            long[index] = replace(request, begun=tuple(result))

    def run(group: dict[int, Any], length: int, end: Done) -> None:
        if numbers := list(group):
            with runner.shipped_at(length):
                compute(method, list(group.values()), lambda at, result: end(numbers[at], result))

    run(short, switch, end_short)
    run(long, switch + 1, done)
