"""Packed prompts: a haystack holds a needle at every depth, and is asked one question about each."""

import json
import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dope_bench._errors import DopeError
from dope_bench._prompts.documents import Document, Outline, check_size, shared_fields
from dope_bench._prompts.nih import single as nih
from dope_bench._prompts.nih.generator import unlike_needles
from dope_bench._prompts.nih.haystack import Haystack, read_haystack
from dope_bench._prompts.nih.needles import Needle, scored_needles
from dope_bench._prompts.options import HAYSTACKS, Options, too_short
from dope_bench._prompts.ordering import digest
from dope_bench._prompts.tokens import Tokens

log = logging.getLogger(__name__)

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
        self._options, self._depths = options, options.depths or nih.DEPTHS
        check_size(len(self._depths), [length] * (options.haystacks or 1))
        packs = needle_packs(options, len(self._depths))
        check_size(len(self._depths), [length] * len(packs))

        self._packs = [[nih.plain_needle(needle, tokens) for needle in pack] for pack in packs]
        self._sinks, noise = nih.noise_of(tokens, options, noisy)
        reserved = [_reserved(pack, tokens, options.sink_tokens) for pack in self._packs]
        if length < (least := max(reserved) + nih.LEAST_HAYSTACK):
            raise too_short(
                length, least, f"{len(self._depths)} needles, some haystack, a question and a reply"
            )
        self._sizes = [length - taken for taken in reserved]
        needles = [needle for pack in packs for needle in pack]
        text = read_haystack(options.haystack)
        nih.refuse_held_needles(text, options, needles)
        self._haystack = Haystack(text, tokens)
        nih.warn_of_repeats(self._haystack, options, self._sizes[0], self._start(0))
        self._filled: tuple[int, str] | None = None

        shared = shared_fields("nih", length, tokens, options, "likelihood") | noise
        self.documents = [
            nih.describe(needle, length, depth)
            | cluster_fields(number, options)
            | continuation(needle, tokens)
            | shared
            for number, pack in enumerate(self._packs)
            for needle, depth in zip(pack, self._depths, strict=True)
        ]

    @staticmethod
    def outline(options: Options, length: int, noisy: bool = False) -> list[Outline]:
        length, depths = options.length or length, options.depths or nih.DEPTHS
        check_size(len(depths), [length] * (options.haystacks or 1))
        size = max(length - nih.BUFFER, 0)
        return [
            Outline(size + _QUESTION, size, n) for n in range(options.haystacks or HAYSTACKS) for _ in depths
        ]

    def prompt(self, document: Document) -> str:
        number = document["haystack"]
        if self._filled is None or self._filled[0] != number:
            self._filled = number, self._fill(number)
        return nih.INSTRUCTION + self._filled[1] + nih.QUESTION.format(document["question"])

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
        needles = needle_packs(up_to_this, len(options.depths or nih.DEPTHS))[-1]
    else:
        needles = nih.chosen_needles(options)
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
    return nih.buffer_size(pack, tokens, sink_tokens * len(pack)) + needles


def continuation(needle: Needle, tokens: Tokens, opening: str = nih.QUOTE) -> Document:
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
