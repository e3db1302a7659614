"""Needle-in-a-haystack prompts: instruction, haystack with one needle or many, question, lead-in."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from dope_bench.errors import DopeError
from dope_bench.prompts.documents import Builder, Document, Outline, check_size, likelihood
from dope_bench.prompts.haystack import Haystack, next_sentence, read_haystack, rotated
from dope_bench.prompts.needles import Needle, generated_needles, scored_needles, unlike_needles
from dope_bench.prompts.options import Options, even_depths, too_short
from dope_bench.prompts.tokens import Tokens, digest
from dope_bench.scoring.metrics import needle_metrics

log = logging.getLogger(__name__)

BUFFER = 200
NEW_TOKENS = 50
DEPTHS = even_depths(10)
HAYSTACKS = 10
GRID_START = 1024
GRID_LENGTHS = 40
LEAST_HAYSTACK = 32

INSTRUCTION = "Read the text, then answer the question about it.\n\nText: "
QUESTION = "\n\nQuestion: {}"
# The tasks' target_delimiter: lm-eval puts it before the lead-in, unless a chat turn does.
ANSWER = "\nAnswer: "
# Opens the lead-in. Without it, a small model that can see the needle may still talk about it instead.
QUOTE = 'The text says: "'

_SPARE = 8  # tokens in a long reply for a word or a quotation mark before the answer
_GOLDEN = 0x9E3779B97F4A7C15  # 2⁶⁴ / φ: its multiples stay far apart, however many there are
_PUNCTUATION = r"[^\w\u0300-\u1fff]"  # and spaces; `\w` leaves out marks


def extra_tokens(replies: Iterable[str], tokens: Tokens, budget: int) -> int:
    """How far `budget` must grow to hold the longest of these right replies."""
    longest = max((tokens.count(f" {reply}") for reply in replies), default=0)
    return longest + _SPARE - budget if longest > budget else 0


class HaystackPrompts(Builder):
    """What the needle tasks share. Sinks take room in a clean task too, so its noisy twin has its text."""

    def __init__(self, tokens: Tokens, options: Options, length: int, noisy: bool) -> None:
        super().__init__(tokens, options, length)
        self.depths = options.depths or DEPTHS
        self.own: list[Needle] = []  # the user's needles of this split
        if options.needles:
            self.own = scored_needles(options.needles, options.split, self.file_needles)
        self.extra_reply_tokens = extra_tokens((n.least_reply for n in self.own), tokens, NEW_TOKENS)
        self.sinks, self._noise = "", {}
        if noisy and options.sink_tokens:
            self._noise = {"sink_token": tokens.sink_token(options.sink_token)}
            self.sinks = tokens.sinks(options.sink_tokens, self._noise["sink_token"])
            earlier = tokens.tokenizer.bos_token or tokens.sink_token()  # Version 1 did not record its token.
            self.metadata |= self._noise | {"version_1_sink_token": earlier}

    def buffer(self, needles: Iterable[Needle], sinks: int) -> int:
        """The tokens that are neither haystack nor needle: `BUFFER`, or more if the rest needs more."""
        frames = (INSTRUCTION + QUESTION.format(n.question) + ANSWER + QUOTE + n.lead_in for n in needles)
        reply = NEW_TOKENS + self.extra_reply_tokens
        return max(BUFFER, max(map(self.tokens.count, frames)) + sinks + self.tokens.template_tokens + reply)

    def load_haystack(self, needles: Iterable[Needle], seed: int = 0) -> Haystack:
        """The text, which must not hold the answers already. A `seed` starts it elsewhere."""
        text = self.file_text or read_haystack(None)
        if held := next((needle.text for needle in needles if needle.text in text), None):
            raise DopeError(f"The haystack already holds the needle {held!r}. Remove it there.")
        return Haystack(rotated(text, seed) if seed else text, self.tokens)

    def describe(self, needle: Needle, length: int, depth: float, opening: str = QUOTE) -> Document:
        return {
            "id": f"{needle.id}/{length}/{depth}",
            "length": length,
            "depth": depth,
            "cluster": needle.id,
            "question": needle.question,
            "lead_in": opening + needle.lead_in,
            "answer": needle.answer,
            "needle": needle.text,
        }

    def finish(self, documents: list[Document], repeats: float, *read: str) -> None:
        """Take `documents`, whose longest prompt goes through the haystack `repeats` times."""
        if repeats > 1:
            log.warning("The haystack is too short for this length, so it is repeated (%.1f times).", repeats)
        common = self.common_fields("nih", *read) | self._noise
        self.documents = [document | common for document in documents]
        # With a tiny vocabulary our own answers outgrow the budget too. Their prompts stay as they are.
        answers, budget = {doc["answer"] for doc in documents}, NEW_TOKENS + self.extra_reply_tokens
        self.extra_reply_tokens += extra_tokens(answers, self.tokens, budget)

    @staticmethod
    def score(document: Document, results: Sequence[Any]) -> dict[str, float]:
        found = needle_metrics(results[0], document["answer"])
        return found | likelihood(results, document.get("answer_tokens", 1))


class NeedlePrompts(HaystackPrompts):
    """Needles × depths at one length, or in a grid, lengths × depths for one needle.

    The haystack is sized for the longest needle, so all prompts of a length agree up to their needle.
    """

    def __init__(
        self, tokens: Tokens, options: Options, length: int, noisy: bool = False, grid: bool = False
    ) -> None:
        if options.haystacks:
            log.warning("Only packed tasks read haystacks. For more needles in the others, set needle_count.")
        super().__init__(tokens, options, length, noisy)
        chosen, lengths = self._needles(grid), _lengths(self.length, grid)
        check_size(len(chosen) * len(self.depths), lengths)
        needles = [needle.as_text(tokens) for needle in chosen]
        longest = max(tokens.count(f" {needle.text}") for needle in needles)
        self._reserved = self.buffer(needles, options.sink_tokens) + longest
        if (least := self._reserved + LEAST_HAYSTACK) > GRID_START and grid:
            raise DopeError(
                f"A grid starts at {GRID_START} tokens, but this needle and its sinks need {least}. "
                "Use a shorter needle or fewer sink_tokens."
            )
        if lengths[0] < least:
            raise too_short(lengths[0], least, "the needle, some haystack, the question and the reply")
        self._haystack = haystack = self.load_haystack(chosen, options.data_seed)
        documents = [
            self.describe(n, size, depth) for n in needles for size in lengths for depth in self.depths
        ]
        repeats = haystack.word_end(self.length - self._reserved) / len(haystack.source)
        self.finish(documents, repeats, "needle_count")

    @staticmethod
    def outline(options: Options, length: int, noisy: bool = False, grid: bool = False) -> list[Outline]:
        lengths, depths = _lengths(options.length or length, grid), options.depths or DEPTHS
        needles = options.needle_count or (1 if grid else len(scored_needles(options.needles, options.split)))
        check_size(needles * len(depths), lengths)
        sizes = [max(length - BUFFER, 0) for length in lengths]
        return [Outline(size + 80, int(size * depth / 100)) for size in sizes for depth in depths] * needles

    def prompt(self, document: Document) -> str:
        size, facts = (
            document["length"] - self._reserved,
            [(document["depth"], document["needle"] + self.sinks)],
        )
        text = self._haystack.filled(0, self._haystack.word_end(size), size, facts)
        return INSTRUCTION + text + QUESTION.format(document["question"])

    def _needles(self, grid: bool) -> list[Needle]:
        """The written needles (one for a grid), or `needle_count` of them: generated, or a file's first."""
        options, count = self.options, self.options.needle_count
        if count and not self.own:
            return generated_needles(count, options.split, options.data_seed)
        if count and count > len(self.own):
            raise DopeError(
                f"needle_count is {count}, but {options.needles} has {len(self.own)} for this split. "
                "Lower it, or leave the file out to have needles generated."
            )
        return (self.own or scored_needles(None, options.split))[: count or (1 if grid else None)]


def _lengths(longest: int, grid: bool) -> list[int]:
    first = min(GRID_START, longest) if grid else longest
    return sorted({first + (longest - first) * i // (GRID_LENGTHS - 1) for i in range(GRID_LENGTHS)})


class PackedPrompts(HaystackPrompts):
    """Haystacks × questions. A haystack's prompts agree up to their questions, so they cost one prefill.

    Haystack k depends on no other: asking for more haystacks only adds documents at the end.
    """

    reads: tuple[str, ...] = ("likelihood",)

    def __init__(self, tokens: Tokens, options: Options, length: int, noisy: bool = False) -> None:
        if options.needle_count:
            log.warning("This task does not read needle_count. For more questions, raise haystacks.")
        self.outline(options, length)
        super().__init__(tokens, options, length, noisy)
        packs = self._packs()
        check_size(len(self.depths), [self.length] * len(packs))
        self.facts = [[n.as_text(tokens) for n in self.hidden(*numbered)] for numbered in enumerate(packs)]
        reserved = [self.room(own) + sum(tokens.count(f" {n.text}") for n in own) for own in self.facts]
        if self.length < (least := max(reserved) + LEAST_HAYSTACK):
            what = f"{len(self.facts[0])} needles, some haystack, a question and a reply"
            raise too_short(self.length, least, what)
        self.sizes = [self.length - taken for taken in reserved]
        self.haystack = self.load_haystack(needle for pack in packs for needle in pack)
        self._text = lru_cache(maxsize=1)(self._fill)
        documents = [
            document | {"cluster": f"{options.split}-{number:04}", "haystack": number}
            for number in range(len(packs))
            for document in self.asked(number)
        ]
        start, end = self.span(0)
        self.finish(documents, (end - start) / len(self.haystack.source), *self.reads)

    @staticmethod
    def outline(options: Options, length: int, noisy: bool = False) -> list[Outline]:
        return packed_outline(options, length, [50] * len(options.depths or DEPTHS))

    def prompt(self, document: Document) -> str:
        question = document["question"] and QUESTION.format(document["question"])
        return INSTRUCTION + self._text(document["haystack"]) + question

    def continuations(self, document: Document) -> list[str]:
        return [document["continuation"]] if self.options.likelihood else []

    def hidden(self, number: int, needles: list[Needle]) -> list[Needle]:
        """All that haystack `number` hides, given its needles."""
        return needles

    def room(self, facts: list[Needle]) -> int:
        """The tokens of a prompt and its reply that are neither haystack nor `facts`."""
        return self.buffer(facts, self.options.sink_tokens * len(facts))

    def span(self, number: int) -> tuple[int, int]:
        """The characters of the text at which a haystack starts and ends."""
        return (start := self.anchor(number)), self.haystack.word_end(self.sizes[number], start)

    def asked(self, number: int) -> list[Document]:
        return [self.question(needle, needle.depth) for needle in self.facts[number]]

    def anchor(self, number: int) -> int:
        """The start of a sentence that belongs to this haystack alone, far from those of the others."""
        first, text = (
            int(digest("packed", self.options.split, self.options.data_seed), 16),
            self.haystack.source,
        )
        share = (first + number * _GOLDEN) % 2**64
        return next_sentence(text, len(text) * share >> 64, self.haystack.essays)

    def question(self, needle: Needle, depth: float, opening: str = QUOTE) -> Document:
        """A document, with the text whose likelihood is scored and the tokens that it adds to the lead-in.

        That text opens with a space, unless the needle has none there and a token ends there anyway.
        """
        lead_in, answer, encode = opening + needle.lead_in, _as_in_needle(needle), self.tokens.encode
        before = encode(lead_in)
        joined = needle.lead_in + answer in needle.text and encode(lead_in + answer)[: len(before)] == before
        text = answer if joined else f" {answer}"
        scored = {"continuation": text, "answer_tokens": max(1, len(encode(lead_in + text)) - len(before))}
        return self.describe(needle, self.length, depth, opening) | scored

    def _fill(self, number: int) -> str:
        facts = [(needle.depth, needle.text + self.sinks) for needle in self.facts[number]]
        return self.haystack.filled(*self.span(number), self.sizes[number], facts)

    def _packs(self) -> list[list[Needle]]:
        """The needles of each haystack, one at each depth: generated, or a file's in order, each once."""
        options, size, wanted = self.options, len(self.depths), self.options.haystacks or HAYSTACKS
        if self.own:
            filled = len(self.own) // size
            has = (
                f"{options.needles} has {len(self.own)} {options.split} needles, and a haystack takes {size}"
            )
            if filled < (least := options.haystacks or 1):
                fix = f'"haystacks": {filled}' if filled else f'"depths": {len(self.own)}, "haystacks": 1'
                raise DopeError(f"{has}. Add needles up to {size * least}, or pass --metadata '{{{fix}}}'.")
            packs = [self.own[size * n : size * (n + 1)] for n in range(min(wanted, filled))]
            if not options.haystacks and len(self.own) != size * wanted:
                log.warning("%s: using the first %d, as haystacks=%d.", has, size * len(packs), len(packs))
            for pack in packs:
                _refuse_same_question(pack)
        else:
            packs = [unlike_needles(size, options.split, options.data_seed, n) for n in range(wanted)]
        return [[replace(n, depth=d) for n, d in zip(pack, self.depths, strict=True)] for pack in packs]


def packed_outline(options: Options, length: int, endings: list[int]) -> list[Outline]:
    """Haystacks that are each followed by texts of about `endings` tokens."""
    length = options.length or length
    check_size(len(endings), [length] * (options.haystacks or 1))
    size = max(length - BUFFER, 0)
    return [Outline(size + own, size, n) for n in range(options.haystacks or HAYSTACKS) for own in endings]


def _refuse_same_question(pack: list[Needle]) -> None:
    asked: dict[tuple[str, str], Needle] = {}
    for needle in pack:
        other = asked.setdefault((needle.question.casefold(), needle.lead_in.casefold()), needle)
        if other is not needle:
            raise DopeError(
                f"The needles {other.id} and {needle.id} would share a haystack, but both are asked "
                f"{needle.question!r}, so no reply could tell them apart. Give each a question of its own."
            )


def _as_in_needle(needle: Needle) -> str:
    """The answer with the needle's case and punctuation, which recall ignores and a likelihood does not."""
    text = needle.rest
    if text.startswith(needle.answer):
        return needle.answer
    spelled = f"{_PUNCTUATION}*".join(map(re.escape, re.sub(_PUNCTUATION, "", needle.answer)))
    # Right after the lead-in, the answer takes an opening quote or a currency sign along.
    if found := re.match(f"{_PUNCTUATION}*{spelled}", text, re.IGNORECASE):
        return found[0]
    found = None if needle.answer in text else re.search(spelled, text, re.IGNORECASE)
    return found[0] if found else needle.answer
