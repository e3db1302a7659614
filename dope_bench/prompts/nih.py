"""Needle-in-a-haystack prompts, with one needle or with one at every depth."""

import json
import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.prompts.documents import Document, Outline, check_size, outlines, shared_fields
from dope_bench.prompts.haystack import Haystack, read_haystack, rotated
from dope_bench.prompts.needles import Needle, generated_needles, scored_needles, unlike_needles
from dope_bench.prompts.options import HAYSTACKS, Options, even_depths, too_short
from dope_bench.prompts.tokens import Tokens, digest

log = logging.getLogger(__name__)


# Needle-in-a-haystack prompts: instruction, haystack with the needle, question, lead-in.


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


# Packed prompts: a haystack holds a needle at every depth, and is asked one question about each.


_QUESTION = 50  # tokens, roughly, in a question with its lead-in and its answer
_GOLDEN = 0x9E3779B97F4A7C15  # 2⁶⁴ / φ: its multiples stay far apart, however many there are
_PUNCTUATION = re.compile(r"[^\w\u0300-\u1fff]")  # and spaces; `\w` leaves out marks


class PackedPrompts:
    """Haystacks × depths. A haystack's prompts agree up to their questions, so they cost one prefill.

    Haystack k depends on no other: asking for more haystacks only adds documents at the end.
    """

    def __init__(self, tokens: Tokens, options: Options, length: int, noisy: bool = False) -> None:
        if options.needle_count:
            log.warning("Packed tasks do not read needle_count. For more needles, raise haystacks.")
        length = options.length or length
        self._options, self._depths = options, options.depths or DEPTHS
        check_size(len(self._depths), [length] * (options.haystacks or 1))
        packs = needle_packs(options, len(self._depths))
        check_size(len(self._depths), [length] * len(packs))

        self._packs = [[plain_needle(needle, tokens) for needle in pack] for pack in packs]
        self._sinks, noise = noise_of(tokens, options, noisy)
        reserved = [_reserved(pack, tokens, options.sink_tokens) for pack in self._packs]
        if length < (least := max(reserved) + LEAST_HAYSTACK):
            raise too_short(
                length, least, f"{len(self._depths)} needles, some haystack, a question and a reply"
            )
        self._sizes = [length - taken for taken in reserved]
        needles = [needle for pack in packs for needle in pack]
        text = read_haystack(options.haystack)
        refuse_held_needles(text, options, needles)
        self._haystack = Haystack(text, tokens)
        warn_of_repeats(self._haystack, options, self._sizes[0], self._start(0))
        self._filled: tuple[int, str] | None = None

        shared = shared_fields("nih", length, tokens, options, "likelihood") | noise
        self.documents = [
            describe(needle, length, depth)
            | cluster_fields(number, options)
            | continuation(needle, tokens)
            | shared
            for number, pack in enumerate(self._packs)
            for needle, depth in zip(pack, self._depths, strict=True)
        ]

    @staticmethod
    def outline(options: Options, length: int, noisy: bool = False) -> list[Outline]:
        length, depths = options.length or length, options.depths or DEPTHS
        check_size(len(depths), [length] * (options.haystacks or 1))
        size = max(length - BUFFER, 0)
        return [
            Outline(size + _QUESTION, size, n) for n in range(options.haystacks or HAYSTACKS) for _ in depths
        ]

    def prompt(self, document: Document) -> str:
        number = document["haystack"]
        if self._filled is None or self._filled[0] != number:
            self._filled = number, self._fill(number)
        return INSTRUCTION + self._filled[1] + QUESTION.format(document["question"])

    def _start(self, number: int) -> int:
        return place_of(number, self._haystack, self._options)

    def _fill(self, number: int) -> str:
        """A haystack with its needles in place."""
        start, size = self._start(number), self._sizes[number]
        needles = zip(
            self._depths, (needle.text + self._sinks for needle in self._packs[number]), strict=True
        )
        return self._haystack.filled(start, self._haystack.word_end(size, start), size, needles)


def place_of(number: int, haystack: Haystack, options: Options) -> int:
    """The start of a sentence that belongs to this haystack alone, far from those of the others."""
    first = int(digest("packed", options.split, options.data_seed), 16)
    share = (first + number * _GOLDEN) % 2**64
    return haystack.next_sentence(len(haystack.source) * share >> 64)


def cluster_fields(number: int, options: Options) -> Document:
    return {"cluster": f"{options.split}-{number:04}", "haystack": number}


def needle_of(document: Mapping[str, Any]) -> Needle:
    """The needle that a document of any needle task asks about, packed or not."""
    options = Options.parse(json.loads(document["options"]))
    if "haystack" in document:
        up_to_this = replace(options, haystacks=document["haystack"] + 1)
        needles = needle_packs(up_to_this, len(options.depths or DEPTHS))[-1]
    else:
        needles = chosen_needles(options)
    return next(needle for needle in needles if needle.id == document["id"].rsplit("/", 2)[0])


def needle_packs(options: Options, size: int) -> list[list[Needle]]:
    """The needles of each haystack: generated, or those of a file in its order, each used once."""
    wanted = options.haystacks or HAYSTACKS
    if options.needles is None:
        return [unlike_needles(size, options.split, options.data_seed, number) for number in range(wanted)]
    needles = scored_needles(options.needles, options.split)
    filled = len(needles) // size
    has = f"{options.needles} has {len(needles)} {options.split} needles, and each haystack takes {size}"
    if filled < (options.haystacks or 1):
        mend = f'"haystacks": {filled}' if filled else f'"depths": {len(needles)}, "haystacks": 1'
        raise DopeError(
            f"{has}. Add needles up to {size * (options.haystacks or 1)}, or pass --metadata '{{{mend}}}'."
        )
    count = min(wanted, filled)
    if not options.haystacks and len(needles) != size * wanted:
        log.warning("%s: using the first %d, as haystacks=%d.", has, size * count, count)
    packs = [needles[size * number : size * (number + 1)] for number in range(count)]
    for pack in packs:
        _refuse_same_question(pack, options.needles)
    return packs


def _refuse_same_question(pack: list[Needle], source: str) -> None:
    asked: dict[tuple[str, str], Needle] = {}
    for needle in pack:
        other = asked.setdefault((needle.question.casefold(), needle.lead_in.casefold()), needle)
        if other is not needle:
            raise DopeError(
                f"{source}: needles {other.id} and {needle.id} would share a haystack, but both are asked "
                f"{needle.question!r}, so no reply could tell them apart. Give each a question of its own."
            )


def _reserved(pack: list[Needle], tokens: Tokens, sink_tokens: int) -> int:
    """The tokens that are not haystack. Sinks count in both twins, so that they hold the same text."""
    needles = sum(tokens.count(f" {needle.text}") for needle in pack)
    return buffer_size(pack, tokens, sink_tokens * len(pack)) + needles


def continuation(needle: Needle, tokens: Tokens, opening: str = QUOTE) -> Document:
    """The text whose likelihood is scored, and the tokens that it adds to the lead-in.

    It opens with a space, unless the needle has none there and a token of the lead-in ends there anyway.
    """
    lead_in, answer = opening + needle.lead_in, _as_in_needle(needle)
    before = tokens.encode(lead_in)
    joined = needle.lead_in + answer in needle.text
    joined = joined and tokens.encode(lead_in + answer)[: len(before)] == before
    text = answer if joined else f" {answer}"
    return {"continuation": text, "answer_tokens": max(1, tokens.count(lead_in + text) - len(before))}


def _as_in_needle(needle: Needle) -> str:
    """The answer with the needle's case and punctuation, which recall ignores and a likelihood does not."""
    text = needle.rest
    if text.startswith(needle.answer):
        return needle.answer
    letters = (re.escape(letter) for letter in needle.answer if not _PUNCTUATION.match(letter))
    spelled = f"{_PUNCTUATION.pattern}*".join(letters)
    # Right after the lead-in, the answer takes an opening quote or a currency sign along.
    if found := re.match(f"{_PUNCTUATION.pattern}*{spelled}", text, re.IGNORECASE):
        return found[0]
    found = None if needle.answer in text else re.search(spelled, text, re.IGNORECASE)
    return found[0] if found else needle.answer
