"""Mixed prompts: one haystack holds the facts of every skill, and all its questions share one prefill."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from dope_bench.errors import DopeError, unknown
from dope_bench.prompts import nih
from dope_bench.prompts.documents import Document, Outline, likelihood
from dope_bench.prompts.needles import MAX_UNLIKE, Needle
from dope_bench.prompts.options import Options
from dope_bench.prompts.skills import SKILLS, TEXT_LOSS, Skill, load_skill, skill_name
from dope_bench.prompts.tokens import Tokens

log = logging.getLogger(__name__)

LOSS_TOKENS = 200
_SHORT_TOKENS = 16  # for a reply whose answer is one word


class MixedPrompts(nih.PackedPrompts):
    """Haystacks × (questions, then the loss). Skills alternate, so that any `--limit` is a fair sample.

    A haystack ends at the same place at every length, and so its loss is always that of the same text.
    It holds the facts of all skills, whichever are asked, so no score depends on the option `skills`.
    """

    reads = ("likelihood", "skills", "skill_file")

    def __init__(self, tokens: Tokens, options: Options, length: int) -> None:
        self._chosen, self._skills = _chosen_skills(options), dict(SKILLS)
        if options.skill_file:
            own, source = load_skill(options.skill_file)
            self._skills[own.name], self.extra_metrics = own, [own.name]
        super().__init__(tokens, options, length)
        if options.skill_file:
            self.record_file("skill_file", [source])

    @staticmethod
    def outline(options: Options, length: int, noisy: bool = False) -> list[Outline]:
        skills = _chosen_skills(options)
        if (count := len(options.depths or nih.DEPTHS)) > MAX_UNLIKE:
            raise DopeError(f"A mixed task asks at most {MAX_UNLIKE} questions a skill. Use fewer depths.")
        endings = [40] * count * len(skills - {TEXT_LOSS}) + [LOSS_TOKENS] * (TEXT_LOSS in skills)
        return nih.packed_outline(options, length, endings)

    def hidden(self, number: int, needles: list[Needle]) -> list[Needle]:
        seed = self.options.split, self.options.data_seed, number
        return [
            replace(fact, id=f"{name}/{fact.id or f'{seed[0]}-{number:04}-{fact.depth:.0f}'}")
            for name, skill in self._skills.items()
            for fact in skill.facts(seed, needles)
        ]

    def room(self, facts: list[Needle]) -> int:
        """The text for the loss takes the place of a question and its reply."""
        kept = self.tokens.template_tokens + self.extra_reply_tokens
        loss = self.tokens.count(nih.INSTRUCTION) + LOSS_TOKENS + kept
        return max(self.buffer((fact for fact in facts if fact.question), 0), loss)

    def span(self, number: int) -> tuple[int, int]:
        return self._spans[number]

    def asked(self, number: int) -> list[Document]:
        by_skill: dict[str, list[Document]] = {}
        for fact in self.facts[number]:
            if fact.question and (name := fact.id.partition("/")[0]) in self._chosen:
                depth = min(self.depths, key=lambda depth: abs(depth - fact.depth))
                document = self.question(fact, depth, "" if self._skills[name].opens_reply else nih.QUOTE)
                by_skill.setdefault(name, []).append(document | {"skill": name})
        documents = [document for turn in zip(*by_skill.values(), strict=True) for document in turn]
        return [*documents, self._loss(number)] if self._scores_loss else documents

    def generation(self, document: Document, gen_kwargs: dict[str, Any]) -> dict[str, Any] | None:
        if document["skill"] == TEXT_LOSS:
            return None
        if not self._skills[document["skill"]].one_word:
            return gen_kwargs
        stops = gen_kwargs.get("until") or []
        return gen_kwargs | {
            "until": [*([stops] if isinstance(stops, str) else stops), "."],
            "max_gen_toks": min(gen_kwargs.get("max_gen_toks", _SHORT_TOKENS), _SHORT_TOKENS),
        }

    def continuations(self, document: Document) -> list[str]:
        if document["skill"] == TEXT_LOSS:
            return [document["continuation"]]
        return super().continuations(document) if self._skills[document["skill"]].counts else []

    @staticmethod
    def score(document: Document, results: Sequence[Any]) -> dict[str, float]:
        """Every skill asks equally many questions, so a mean over the questions is one over the skills."""
        name, tokens = document["skill"], document["answer_tokens"]
        if name == TEXT_LOSS:
            return {name: -results[0][0] / tokens}
        return SKILLS.get(name, Skill(name)).metrics(
            results[0], document["answer"], likelihood(results, tokens)
        )

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        return [self.haystack.leading_to(size, self.anchor(n)) for n, size in enumerate(self.sizes)]

    @cached_property
    def _scores_loss(self) -> bool:
        """A haystack that is repeated holds the text that follows it, whose loss would measure copying."""
        if TEXT_LOSS not in self._chosen:
            return False
        longest = max(self.haystack.word_end(LOSS_TOKENS, end) - start for start, end in self._spans)
        if longest <= len(self.haystack.source):
            return True
        cause = "The haystack is too short to go on with unseen text"
        if self.options.skills:
            raise DopeError(f"{cause}. Use a longer one, or leave {TEXT_LOSS} out of skills.")
        log.warning("%s, so %s is left out.", cause, TEXT_LOSS)
        return False

    def _loss(self, number: int) -> Document:
        start = self._spans[number][1]
        end = self.haystack.word_end(LOSS_TOKENS, start)
        text = f" {self.haystack.text[start:end].strip()}"
        return self.describe(Needle(""), self.length, 0, opening="") | {
            "id": f"{TEXT_LOSS}/{self.options.split}-{number:04}/{self.length}",
            "depth": None,
            "skill": TEXT_LOSS,
            "continuation": text,
            "answer_tokens": self.tokens.count(f"end.{text}") - self.tokens.count("end."),
        }


def _chosen_skills(options: Options) -> set[str]:
    offered = [*SKILLS, TEXT_LOSS, *([skill_name(options.skill_file)] if options.skill_file else [])]
    for name in options.skills or ():
        if name not in offered:
            raise unknown("skill", name, offered)
    return set(options.skills or offered)
