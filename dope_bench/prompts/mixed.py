"""Mixed prompts: one haystack holds the facts of every skill, and all its questions share one prefill."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dope_bench.errors import DopeError, unknown
from dope_bench.prompts import nih
from dope_bench.prompts import nih as packed
from dope_bench.prompts.documents import Document, Outline, check_size, shared_fields
from dope_bench.prompts.haystack import Haystack, read_haystack
from dope_bench.prompts.needles import MAX_UNLIKE, Needle
from dope_bench.prompts.options import HAYSTACKS, Options, too_short
from dope_bench.prompts.skills import COPY, LATEST, LOOKUP, Fact, Lot
from dope_bench.prompts.tokens import Tokens

log = logging.getLogger(__name__)

SKILLS = {skill.name: skill for skill in (COPY, LOOKUP, LATEST)}
TEXT_LOSS = "text_loss"
"""The skill that asks nothing: its document is scored on the text that follows the haystack."""
LOSS_TOKENS = 200

_QUESTION = 40  # tokens, roughly, in a question with its lead-in and its answer

Facts = dict[str, list[Fact]]
"""Those of one haystack, by skill."""


class MixedPrompts:
    """Haystacks × (questions, then the loss). Skills take turns, so that any `--limit` is a fair sample.

    A haystack ends at the same place at every length, and so its loss is always that of the same text.
    It holds the facts of all skills, whichever are asked, so no score depends on the option `skills`.
    """

    def __init__(self, tokens: Tokens, options: Options, length: int) -> None:
        if options.needle_count:
            log.warning("Mixed tasks do not read needle_count. For more questions, raise haystacks.")
        length, skills = options.length or length, chosen_skills(options)
        self.outline(options, length)
        self._tokens, self._depths = tokens, options.depths or nih.DEPTHS
        self._facts = [_hidden(lot, tokens) for lot in _lots(options)]
        reserved = [_reserved(facts, tokens) for facts in self._facts]
        if length < (least := max(reserved) + nih.LEAST_HAYSTACK):
            raise too_short(length, least, "the facts of all skills, some haystack, a question and a reply")
        self._sizes = [length - taken for taken in reserved]
        needles = [fact.asked for facts in self._facts for fact in facts[COPY.name] if fact.asked]
        nih.refuse_held_needles(text := read_haystack(options.haystack), options, needles)
        self._haystack = haystack = Haystack(text, tokens)
        self._spans = [
            haystack.leading_to(size, packed.place_of(number, haystack, options))
            for number, size in enumerate(self._sizes)
        ]
        nih.warn_of_repeats(haystack, options, self._sizes[0], self._spans[0][0])
        scores_loss = TEXT_LOSS in skills and self._has_unseen_text(options)
        self._filled: tuple[int, str] | None = None

        shared = shared_fields("nih", length, tokens, options, "likelihood", "skills")
        self.documents: list[Document] = []
        for number, facts in enumerate(self._facts):
            asked = (self._questions(name, facts[name], length) for name in SKILLS if name in skills)
            own = [document for turn in zip(*asked, strict=True) for document in turn]
            own += [self._loss(number, length, options)] if scores_loss else []
            self.documents += [document | packed.cluster_fields(number, options) | shared for document in own]

    @staticmethod
    def outline(options: Options, length: int) -> list[Outline]:
        length, skills = options.length or length, chosen_skills(options)
        if (count := len(options.depths or nih.DEPTHS)) > MAX_UNLIKE:
            raise DopeError(f"A mixed task asks at most {MAX_UNLIKE} questions a skill. Use fewer depths.")
        asked = [_QUESTION] * count * len(SKILLS.keys() & skills) + [LOSS_TOKENS] * (TEXT_LOSS in skills)
        check_size(len(asked), [length] * (options.haystacks or 1))
        size = max(length - nih.BUFFER, 0)
        return [Outline(size + own, size, n) for n in range(options.haystacks or HAYSTACKS) for own in asked]

    def prompt(self, document: Document) -> str:
        number = document["haystack"]
        if self._filled is None or self._filled[0] != number:
            facts = (fact[:2] for own in self._facts[number].values() for fact in own)
            self._filled = number, self._haystack.filled(*self._spans[number], self._sizes[number], facts)
        question = document["question"] and nih.QUESTION.format(document["question"])
        return nih.INSTRUCTION + self._filled[1] + question

    def _questions(self, skill: str, facts: list[Fact], length: int) -> list[Document]:
        documents = []
        for place, _, needle in facts:
            if needle:
                opening = "" if SKILLS[skill].short else nih.QUOTE
                depth = min(self._depths, key=lambda depth: abs(depth - place))
                documents.append(
                    nih.describe(replace(needle, id=f"{skill}/{needle.id}"), length, depth)
                    | {"skill": skill, "lead_in": opening + needle.lead_in}
                    | packed.continuation(needle, self._tokens, opening)
                )
        return documents

    def _following(self, number: int) -> tuple[int, int]:
        """The characters whose loss is scored."""
        end = self._spans[number][1]
        return end, self._haystack.word_end(LOSS_TOKENS, end)

    def _loss(self, number: int, length: int, options: Options) -> Document:
        start, end = self._following(number)
        text = f" {self._haystack.text[start:end].strip()}"
        return {
            "id": f"{TEXT_LOSS}/{packed.cluster_fields(number, options)['cluster']}/{length}",
            "length": length,
            "depth": None,
            **dict.fromkeys(("question", "lead_in", "answer"), ""),
            "skill": TEXT_LOSS,
            "continuation": text,
            "answer_tokens": self._tokens.count(f"end.{text}") - self._tokens.count("end."),
        }

    def _has_unseen_text(self, options: Options) -> bool:
        """A haystack that is repeated holds the text that follows it, whose loss would measure copying."""
        longest = max(self._following(number)[1] - start for number, (start, _) in enumerate(self._spans))
        if longest <= len(self._haystack.source):
            return True
        cause = f"The haystack {options.haystack or 'of essays'} is too short to go on with unseen text"
        if options.skills:
            raise DopeError(f"{cause}. Use a longer one, or leave {TEXT_LOSS} out of skills.")
        log.warning("%s, so %s is left out.", cause, TEXT_LOSS)
        return False


def chosen_skills(options: Options) -> tuple[str, ...]:
    offered = (*SKILLS, TEXT_LOSS)
    for name in sorted(set(options.skills or ()) - set(offered)):
        raise unknown("skill", name, offered)
    return options.skills or offered


def answering_sentence(document: Mapping[str, Any]) -> str:
    """The hidden fact that a question of a mixed task asks about."""
    options = replace(Options.parse(json.loads(document["options"])), haystacks=document["haystack"] + 1)
    name = document["id"].partition("/")[2].rsplit("/", 2)[0]
    facts = SKILLS[document["skill"]].facts(_lots(options)[-1])
    return next(fact.text for fact in facts if fact.asked and fact.asked.id == name)


def _lots(options: Options) -> list[Lot]:
    depths = options.depths or nih.DEPTHS
    return [Lot(options, n, depths, pack) for n, pack in enumerate(packed.needle_packs(options, len(depths)))]


def _hidden(lot: Lot, tokens: Tokens) -> Facts:
    """With no special token in them; a user's needles may name one."""

    def plain(fact: Fact) -> Fact:
        return Fact(
            fact.place, tokens.as_text(fact.text), fact.asked and nih.plain_needle(fact.asked, tokens)
        )

    return {name: list(map(plain, skill.facts(lot))) for name, skill in SKILLS.items()}


def _reserved(facts: Facts, tokens: Tokens) -> int:
    """The tokens that are not haystack. The text for the loss takes the place of a question and its reply."""
    hidden = [fact for own in facts.values() for fact in own]
    asked: list[Needle] = [fact.asked for fact in hidden if fact.asked]
    loss = tokens.count(nih.INSTRUCTION) + LOSS_TOKENS + tokens.template_tokens
    return max(nih.buffer_size(asked, tokens, 0), loss) + sum(tokens.count(f" {f.text}") for f in hidden)
