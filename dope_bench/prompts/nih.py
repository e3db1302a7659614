"""Needle-in-a-haystack prompts: instruction, haystack with the needle, question, lead-in."""

import logging
from dataclasses import replace

from dope_bench.errors import DopeError
from dope_bench.prompts.documents import Document, check_size, shared_fields
from dope_bench.prompts.haystack import Haystack, read_haystack, rotated
from dope_bench.prompts.needles import Needle, scored_needles
from dope_bench.prompts.options import Options, even_depths, too_short
from dope_bench.prompts.tokens import TEMPLATE_TOKENS, Tokens

log = logging.getLogger(__name__)

BUFFER = 200
NEW_TOKENS = 50
DEPTHS = even_depths(10)
GRID_START = 1024
GRID_LENGTHS = 40
LEAST_HAYSTACK = 32

INSTRUCTION = "Read the text, then answer the question about it.\n\nText: "
QUESTION = "\n\nQuestion: {}"
# The tasks' target_delimiter: lm-eval puts it before the lead-in, unless a chat turn does.
ANSWER = "\nAnswer: "
# Opens the lead-in. Without it, a small model that can see the needle may still talk about it instead.
QUOTE = 'The text says: "'


def compose(before: str, needle: str, after: str, question: str) -> str:
    """A prompt with `needle` between two stretches of haystack."""
    text = " ".join(part for part in (before.rstrip(), needle, after.strip()) if part)
    return INSTRUCTION + text + QUESTION.format(question)


def plain_needle(needle: Needle, tokens: Tokens) -> Needle:
    """`needle` with no special token in any of its parts."""
    parts = {
        name: tokens.as_text(getattr(needle, name)) for name in ("text", "question", "lead_in", "answer")
    }
    return replace(needle, **parts)


def grid_lengths(longest: int) -> list[int]:
    """Evenly spaced lengths from 1k up to `longest`."""
    first = min(GRID_START, longest)
    return sorted({first + (longest - first) * i // (GRID_LENGTHS - 1) for i in range(GRID_LENGTHS)})


class NeedlePrompts:
    """Needles × depths at one length, or lengths × depths for one needle.

    The haystack's size and the needle's places depend on neither the needle nor the noise, so all
    prompts of a length agree up to their needle and an engine can share that prefix.
    """

    def __init__(
        self, tokens: Tokens, options: Options, length: int, noisy: bool = False, grid: bool = False
    ) -> None:
        length = options.length or length
        needles = scored_needles(options.needles, options.split)[: 1 if grid else None]
        lengths = grid_lengths(length) if grid else [length]
        depths = options.depths or DEPTHS
        check_size(len(needles) * len(depths), lengths)

        self._needles = {needle.id: plain_needle(needle, tokens) for needle in needles}
        self._sinks = tokens.sinks(options.sink_tokens) if noisy else ""
        self._reserved = _reserved(list(self._needles.values()), tokens, options.sink_tokens)
        self._check_length(lengths[0], grid)
        _warn_of_long_answers(needles, tokens)
        self._haystack = _load_haystack(options, tokens, needles, length - self._reserved)
        self._cuts: dict[tuple[int, float], tuple[int, int]] = {}

        shared = shared_fields("nih", length, tokens, options)
        self.documents = [
            _describe(needle, cell_length, depth) | shared
            for needle in self._needles.values()
            for cell_length in lengths
            for depth in depths
        ]

    def prompt(self, document: Document) -> str:
        needle, text = self._needles[document["cluster"]], self._haystack.text
        place, end = self._cut(document["length"], document["depth"])
        return compose(text[:place], needle.text + self._sinks, text[place:end], needle.question)

    def _cut(self, length: int, depth: float) -> tuple[int, int]:
        """The characters at which the needle goes and the haystack ends."""
        if (length, depth) not in self._cuts:
            size = length - self._reserved
            end = self._haystack.word_end(size)
            self._cuts[length, depth] = min(self._haystack.sentence_end(int(size * depth / 100)), end), end
        return self._cuts[length, depth]

    def _check_length(self, shortest: int, grid: bool) -> None:
        least = self._reserved + LEAST_HAYSTACK
        if grid and least > GRID_START:
            raise DopeError(
                f"A grid starts at {GRID_START} tokens, but this needle and its sinks need {least}. "
                "Use a shorter needle or fewer sink_tokens."
            )
        if shortest < least:
            raise too_short(shortest, least, "the needle, some haystack, the question and the reply")


def _reserved(needles: list[Needle], tokens: Tokens, sink_tokens: int) -> int:
    """The tokens that are not haystack: the longest needle and the buffer, which grows if it must."""
    frame = max(tokens.count(compose("", "", "", n.question) + ANSWER + QUOTE + n.lead_in) for n in needles)
    buffer = max(BUFFER, frame + sink_tokens + TEMPLATE_TOKENS + NEW_TOKENS)
    return buffer + max(tokens.count(f" {needle.text}") for needle in needles)


def _warn_of_long_answers(needles: list[Needle], tokens: Tokens) -> None:
    if long := [needle.id for needle in needles if tokens.count(f" {needle.answer}") > NEW_TOKENS]:
        log.warning(
            "The answers of needles %s are longer than a reply's %d tokens. "
            "Shorten them, or raise max_gen_toks with --gen_kwargs.",
            *(", ".join(long), NEW_TOKENS),
        )


def _load_haystack(options: Options, tokens: Tokens, needles: list[Needle], size: int) -> Haystack:
    text, name = read_haystack(options.haystack), options.haystack or "of essays"
    for needle in needles:
        if needle.text in text:
            raise DopeError(f"The haystack {name} already holds the needle {needle.text!r}. Remove it there.")
    haystack = Haystack(rotated(text, options.data_seed) if options.data_seed else text, tokens)
    if (used := haystack.word_end(size)) > len(haystack.source):
        log.warning(
            "The haystack %s is shorter than %d tokens, so it is repeated (%.1f times).",
            *(name, size, used / len(haystack.source)),
        )
    return haystack


def _describe(needle: Needle, length: int, depth: float) -> Document:
    return {
        "id": f"{needle.id}/{length}/{depth}",
        "length": length,
        "depth": depth,
        "cluster": needle.id,
        "question": needle.question,
        "lead_in": QUOTE + needle.lead_in,
        "answer": needle.answer,
    }
