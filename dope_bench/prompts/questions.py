"""A user's own questions on their own documents: the file, and its prompts."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from os.path import lexists
from pathlib import Path
from typing import Any, NamedTuple

from dope_bench.errors import DopeError
from dope_bench.files import read_records
from dope_bench.prompts import nih
from dope_bench.prompts.documents import Builder, Document, Outline, check_size, likelihood
from dope_bench.prompts.needles import text_field
from dope_bench.prompts.options import MAX_LENGTH, Options, too_short
from dope_bench.prompts.tokens import Tokens, digest
from dope_bench.scoring.metrics import question_metrics

log = logging.getLogger(__name__)

FORMAT = 1
NEW_TOKENS = 64
ASKING = nih.QUESTION + "\nAnswer in a few words."
LEAD_IN = "The answer is"

_MOST_A_TOKEN = 10  # characters besides spaces; twice what any prose has
_QUICK = 100_000  # characters that take no time to tokenise
_MARGIN = 8  # for tokens that merge where two texts meet
# Our name for each field, then LongBench's or another in common use.
_KEYS = {"document": "context", "question": "input", "answers": "answer"}
_CHOICES = re.compile(
    r"(\w+_)?(choice|option|candidate|distractor)s?(_?\w|_text)?|endings?_?\d?|alternatives"
    r"|(incorrect|wrong)_answers?_?\d?|answer_?[a-d\d]|op[ab]|\(?[ab][).]?"
)
# Beside one of these, `answers` may well be the choices.
_RIGHT_ONE = re.compile(
    r"(correct|right|true|gold|best)(_?(answers?|label|letter|index|idx|id))?|ground_truth"
    r"|answer_(key|label|letter|index|idx)"
)
_FILE_NAME = re.compile(
    r".+\.(txt|md|rst|tex|rtf|pdf|docx?|odt|epub|pptx?|xlsx?|html?|xml|jsonl?|csv|tsv|log|gz|zip)"
    r"|[!-~]*[/\\.][a-z][!-~]*|[!-~]+[/\\]\w*|([.~]{0,2}/|[a-z]:[/\\]|\\\\)\w.*",
    re.IGNORECASE,
)
_LONGEST_PATH = 1024
_LIST_AS_TEXT = re.compile(r"""\[\s*['"].*['"]\s*\]""", re.DOTALL)
_EXAMPLE = 'A row is {"document": "…", "question": "…", "answers": ["…"]}.'


class Question(NamedTuple):
    text: str
    answers: tuple[str, ...]  # each of them is right


def read_questions(source: str) -> dict[str, list[Question]]:
    """Each document of a file with its questions, in the order in which they first appear."""
    documents: dict[str, list[Question]] = {}
    folders = Path(), (path := Path(source).expanduser()).parent
    for place, row in read_records(path):
        document, question = _parse(row, place)
        short = len(document) <= _LONGEST_PATH
        if short and (_FILE_NAME.fullmatch(document) or any(lexists(at / document) for at in folders)):
            raise DopeError(f"{place}: the document {document!r} names a file. Give its text instead.")
        if question in documents.setdefault(document, []):
            log.warning("%s repeats an earlier row, and is scored only once.", place)
        else:
            documents[document].append(question)
    if not documents:
        raise DopeError(f"{source} holds no question. {_EXAMPLE}")
    return documents


class QuestionPrompts(Builder):
    """Documents × their questions. A document's prompts agree up to the question, so they cost one prefill.

    Without the option `length`, the target length is what the longest prompt of the file needs.
    """

    shortens = False

    def __init__(self, tokens: Tokens, options: Options, new_tokens: int = NEW_TOKENS) -> None:
        super().__init__(tokens, options, 0)
        asked = _asked(options)
        hashes = (digest(text, *(digest(q.text, *q.answers) for q in own)) for text, own in asked.items())
        self.record_file("questions", hashes)
        self._texts = [tokens.as_text(text) for text in asked]
        clusters = [(digest(text)[:8], own) for text, own in asked.items()]
        described = [[self._describe(cluster, one) for one in own] for cluster, own in clusters]
        answers = (answer for own in asked.values() for one in own for answer in one.answers)
        self.extra_reply_tokens = nih.extra_tokens(answers, tokens, NEW_TOKENS)
        sizes = [
            tokens.count(nih.INSTRUCTION + text) + max(self._ending(one, new_tokens) for one in own)
            for text, own in zip(self._texts, described, strict=True)
        ]
        what = f"document {sizes.index(max(sizes)) + 1} of {options.questions}, its question and a reply"
        if max(sizes) > MAX_LENGTH:
            raise DopeError(f"The limit of {MAX_LENGTH:,} tokens cannot hold {what}. Shorten it.")
        self.length = self.length or max(sizes)
        if self.length < max(sizes):
            raise too_short(self.length, max(sizes), what)
        check_size(1, [size for size, own in zip(sizes, described, strict=True) for _ in own])
        common = self.common_fields("nih", "likelihood", "questions")
        self.documents = [
            one | {"length": self.length, "depth": None, "haystack": number} | common
            for number, own in enumerate(described[: options.haystacks])
            for one in own
        ]

    @staticmethod
    def outline(options: Options) -> list[Outline]:
        """At four characters a token."""
        return [
            Outline(len(text) // 4 + len(one.text) // 4, len(text) // 4, n)
            for n, (text, own) in enumerate([*_asked(options).items()][: options.haystacks])
            for one in own
        ]

    def prompt(self, document: Document) -> str:
        return nih.INSTRUCTION + self._texts[document["haystack"]] + ASKING.format(document["question"])

    def continuations(self, document: Document) -> list[str]:
        return [f" {answer}" for answer in document["answer"].split("\n")] if self.options.likelihood else []

    @staticmethod
    def score(document: Document, results: Sequence[Any]) -> dict[str, float]:
        found = question_metrics(results[0], document["answer"])
        return found | likelihood(results, *document["each_answer_tokens"])

    def _describe(self, cluster: str, question: Question) -> Document:
        """Ids hash what is asked and scored, so runs on an edited file meet only where it is unchanged."""
        tokens = self.tokens
        answers = [tokens.as_text(answer) for answer in question.answers]
        counts = [tokens.count(f"{LEAD_IN} {answer}") - tokens.count(LEAD_IN) for answer in answers]
        return {
            "id": f"{cluster}/{digest(question.text, *question.answers)[:8]}",
            "cluster": cluster,
            "question": tokens.as_text(question.text),
            "lead_in": LEAD_IN,
            "answer": "\n".join(answers),
            "answer_tokens": max(counts),
            "each_answer_tokens": counts,
        }

    def _ending(self, document: Document, new_tokens: int) -> int:
        """The tokens that a request needs beyond its instruction and its document."""
        asking = self.tokens.count(ASKING.format(document["question"]) + nih.ANSWER + LEAD_IN)
        return asking + max(new_tokens, document["answer_tokens"]) + self.tokens.template_tokens + _MARGIN


def _asked(options: Options) -> dict[str, list[Question]]:
    if not options.questions:
        raise DopeError('This task needs a file of questions: pass --metadata \'{"questions": "FILE"}\'.')
    if options.split != "test":
        raise DopeError("Your own questions have no tuning split. Tune on another task, such as nih_mixed.")
    asked, limit = read_questions(options.questions), options.length or MAX_LENGTH
    for number, text in enumerate(asked, 1):  # Tokenising 50 MB takes a minute and 6 GB.
        if len(text) - text.count(" ") > max(limit * _MOST_A_TOKEN, _QUICK):
            raise DopeError(
                f"Document {number} of {options.questions} has {len(text):,} characters, far more than "
                f"{limit:,} tokens hold. Shorten it, or raise the length if you gave one."
            )
    return asked


def _parse(row: dict[str, Any], place: str) -> tuple[str, Question]:
    if str(row.get("format") or FORMAT).isdigit() and int(row.get("format") or FORMAT) > FORMAT:
        raise DopeError(f"{place}: format {row['format']}; this version reads {FORMAT}. Upgrade dope-bench.")
    filled = [key for key, value in row.items() if value not in (None, "", [])]
    if choices := next(filter(_CHOICES.fullmatch, filled), None):
        raise DopeError(
            f"{place}: {choices!r} would not be shown to the model. Write the choices into the question, "
            "give the right one's text as the answer, and remove that key."
        )
    document, question, answers = (_field(row, key, place) for key in _KEYS)
    if not isinstance(document, str) or re.search("[\ud800-\udfff]", document):  # half of a character
        document = text_field(document, "document", place)
    document = unicodedata.normalize("NFC", re.sub(r"\r\n?", "\n", document.strip()))
    if isinstance(answers, str) and _LIST_AS_TEXT.fullmatch(answers.strip()):
        raise DopeError(f"{place}: the answers are a list inside a string. Remove the outer quotes.")
    listed = answers if isinstance(answers, list) else [answers]
    for key in filled:
        picks = key in ("label", "target") and listed[1:] and (row[key] in listed or len(str(row[key])) == 1)
        if picks or _RIGHT_ONE.fullmatch(key):
            raise DopeError(
                f"{place}: {key!r} stands beside the answers, so those may be choices. Give only right "
                "answers under 'answers', write any choices into the question, and remove that key."
            )
    question = text_field(question, "question", place)
    right = [text_field(answer, "answer", place) for answer in listed]
    for text in (document, question, *right):
        if not any(map(str.isalnum, text)):
            raise DopeError(f"{place}: {text[:40]!r} has no letter or digit. Reword it.")
    return document, Question(question, tuple(dict.fromkeys(right)))


def _field(row: dict[str, Any], key: str, place: str) -> Any:
    given = [row[name] for name in (key, _KEYS[key]) if row.get(name) not in (None, "", [])]
    if not given:
        raise DopeError(f"{place}: {key!r} is missing or empty (its keys: {', '.join(row)}). {_EXAMPLE}")
    if given[0] not in (given[-1], given[-1:]):
        raise DopeError(f"{place}: {key!r} and {_KEYS[key]!r} differ, and either could be meant. Keep one.")
    return given[0]
