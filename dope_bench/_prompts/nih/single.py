"""Needle-in-a-haystack prompts: instruction, haystack with the needle, question, lead-in."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from dope_bench._errors import DopeError
from dope_bench._prompts.documents import Document, Outline, check_size, outlines, shared_fields
from dope_bench._prompts.nih.generator import generated_needles
from dope_bench._prompts.nih.haystack import Haystack, read_haystack, rotated
from dope_bench._prompts.nih.needles import Needle, scored_needles
from dope_bench._prompts.options import Options, even_depths, too_short
from dope_bench._prompts.tokens import Tokens

log = logging.getLogger(__name__)

BUFFER = 200
NEW_TOKENS = 50
DEPTHS = even_depths(10)
GRID_START = 1024
GRID_LENGTHS = 40
LEAST_HAYSTACK = 32
_SPARE = 8  # tokens in a long reply for a word or a quotation mark before the answer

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
        if options.haystacks:
            log.warning("Only packed tasks read haystacks. For more needles in the others, set needle_count.")
        length = options.length or length
        needles = chosen_needles(options, grid)
        lengths = grid_lengths(length) if grid else [length]
        depths = options.depths or DEPTHS
        check_size(len(needles) * len(depths), lengths)

        self._needles = {needle.id: plain_needle(needle, tokens) for needle in needles}
        self._sinks, noise = noise_of(tokens, options, noisy)
        longest = max(tokens.count(f" {needle.text}") for needle in self._needles.values())
        self._reserved = buffer_size(list(self._needles.values()), tokens, options.sink_tokens) + longest
        self._check_length(lengths[0], grid)
        text = read_haystack(options.haystack)
        refuse_held_needles(text, options, needles)
        self._haystack = Haystack(rotated(text, options.data_seed) if options.data_seed else text, tokens)
        warn_of_repeats(self._haystack, options, length - self._reserved)
        self._cuts: dict[tuple[int, float], tuple[int, int]] = {}

        shared = shared_fields("nih", length, tokens, options, "needle_count") | noise
        self.documents = [
            describe(needle, cell_length, depth) | shared
            for needle in self._needles.values()
            for cell_length in lengths
            for depth in depths
        ]

    @staticmethod
    def outline(options: Options, length: int, noisy: bool = False, grid: bool = False) -> list[Outline]:
        lengths = grid_lengths(options.length or length) if grid else [options.length or length]
        needles = options.needle_count or (1 if grid else len(scored_needles(options.needles, options.split)))
        check_size(needles * len(depths := options.depths or DEPTHS), lengths)
        return outlines([n - BUFFER for n in lengths], depths) * needles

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


def noise_of(tokens: Tokens, options: Options, noisy: bool) -> tuple[str, Document]:
    """The text that follows a needle, and the field that tells a document's readers which token it is."""
    if not (noisy and options.sink_tokens):
        return "", {}
    token = options.sink_token
    return tokens.sinks(options.sink_tokens, token), {"sink_token": tokens.sink_token(token)}


def chosen_needles(options: Options, grid: bool = False) -> list[Needle]:
    """The written needles (one for a grid), or `needle_count` of them: generated, or a file's first."""
    count = options.needle_count
    if count and options.needles is None:
        return generated_needles(count, options.split, options.data_seed)
    needles = scored_needles(options.needles, options.split)
    if count and count > len(needles):
        raise DopeError(
            f"needle_count is {count}, but {options.needles} has {len(needles)} {options.split} needles. "
            "Lower it, or leave the file out to have needles generated."
        )
    return needles[: count or (1 if grid else None)]


def buffer_size(needles: list[Needle], tokens: Tokens, sinks: int) -> int:
    """The tokens that are neither haystack nor needle: `BUFFER`, or more if the rest needs more."""
    frame = max(tokens.count(compose("", "", "", n.question) + ANSWER + QUOTE + n.lead_in) for n in needles)
    return max(BUFFER, frame + sinks + tokens.template_tokens + NEW_TOKENS)


def extra_tokens(replies: Iterable[str], tokens: Tokens, budget: int) -> int:
    """How far `budget` must grow to hold the longest of these right replies."""
    longest = max((tokens.count(f" {reply}") for reply in replies), default=0)
    return longest + _SPARE - budget if longest > budget else 0


def refuse_held_needles(text: str, options: Options, needles: list[Needle]) -> None:
    if held := next((needle.text for needle in needles if needle.text in text), None):
        raise DopeError(
            f"The haystack {options.haystack or 'of essays'} already holds the needle {held!r}. "
            "Remove it there."
        )


def warn_of_repeats(haystack: Haystack, options: Options, size: int, start: int = 0) -> None:
    if (used := haystack.word_end(size, start) - start) > len(haystack.source):
        log.warning(
            "The haystack %s is shorter than %d tokens, so it is repeated (%.1f times).",
            *(options.haystack or "of essays", size, used / len(haystack.source)),
        )


def describe(needle: Needle, length: int, depth: float) -> Document:
    return {
        "id": f"{needle.id}/{length}/{depth}",
        "length": length,
        "depth": depth,
        "cluster": needle.id,
        "question": needle.question,
        "lead_in": QUOTE + needle.lead_in,
        "answer": needle.answer,
    }
