"""Long texts for perplexity. A text is scored in stretches, which share its one prefill."""

import logging
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dope_bench import files
from dope_bench.errors import DopeError
from dope_bench.prompts.documents import Builder, Document, Outline, check_size
from dope_bench.prompts.haystack import Haystack, read_haystack
from dope_bench.prompts.options import Options, too_short
from dope_bench.prompts.tokens import SharingEncoder, Tokens, digest

log = logging.getLogger(__name__)

STRETCHES, TEXTS, LEAST_LENGTH = 16, 10, 512
PG19, PG19_REVISION = "emozilla/pg19-test", "c5e39bf32e33f9111323aa68d7d9000d22722035"
_ADVICE = "Name longer or more texts with the option texts=PATH, or take PG-19's books with texts=pg19."


class TextPrompts(Builder):
    """The start of each text that is long enough or, if there is only one text, its successive parts."""

    def __init__(self, tokens: Tokens, options: Options, length: int) -> None:
        super().__init__(tokens, options, length)
        wanted = len(self.outline(options, length))
        sources = _read(options.texts) if options.texts else [self.file_text or read_haystack(None)]
        if options.texts:
            self.record_file("texts", sources)
        self._texts: dict[str, str] = {}
        self.documents = []
        for text, cuts in self._windows(sources):
            if (name := digest(text)[:12]) not in self._texts:
                self._texts[name] = text
                self.documents.append(self._describe(name, cuts))
            if len(self.documents) == wanted:
                return
        if not self.documents:
            raise DopeError(f"No text has {self.length:,} tokens, and none is ever repeated. {_ADVICE}")
        log.warning("Texts of %d tokens: only %d of %d. %s", self.length, len(self._texts), wanted, _ADVICE)

    @staticmethod
    def outline(options: Options, length: int) -> list[Outline]:
        if options.split != "test":
            raise DopeError("perplexity has no tuning split. Tune on a packed or mixed task.")
        if (length := options.length or length) < LEAST_LENGTH:
            raise too_short(length, LEAST_LENGTH, "a curve of loss by position")
        check_size(count := options.haystacks or TEXTS, [length])
        return [Outline(length, 0, number) for number in range(count)]

    def prompt(self, document: Document) -> str:
        return self._texts[document["id"]]

    @staticmethod
    def score(document: Document, results: Sequence[Any]) -> dict[str, float]:
        """lm-eval's `perplexity` is exp(-mean) of what each document gives it."""
        first, *_, last = document["positions"]
        mean = sum(result[0] for result in results) / (last - first)
        return {"text_loss": -mean, "perplexity": mean}

    def _windows(self, sources: list[str]) -> Iterator[tuple[str, list[int]]]:
        """Each text of `length` tokens, with the characters at which its first word and its stretches end."""
        size = self.length - len(self.tokens.leading_ids())
        for source in (source for source in sources if len(source.encode(errors="replace")) >= size):
            ruler, start = Haystack(source.strip(), self.tokens), 0
            while (end := ruler.word_end(size, start)) <= len(ruler.source):
                text = ruler.source[start:end].strip()
                while (excess := self.tokens.count(text) - size) > 0:  # The ruler may be a little out.
                    text = text[:-excess].rstrip()
                ends = [ruler.word_end(size * n // STRETCHES, start) - start for n in range(1, STRETCHES)]
                # lm-eval would score the spaces that end a context a second time.
                cuts = [len(text[:cut].rstrip()) for cut in (max(1, text.find(" ", 0, 16)), *ends)]
                yield text, [*cuts, len(text)]
                if len(sources) > 1:
                    break
                start = end + (ruler.source[end : end + 1] == " ")

    def _describe(self, name: str, cuts: list[int]) -> Document:
        encode, lead = SharingEncoder(self.tokens.encode, self.tokens.encode), len(self.tokens.leading_ids())
        at = {lead + len(encode(self._texts[name][:cut])): cut for cut in cuts}
        own = {"id": name, "cluster": name, "haystack": len(self.documents), "length": self.length}
        scored = {"answer": "", "cuts": list(at.values()), "positions": list(at)}
        return self.common_fields("nih", "texts") | own | scored


def _read(texts: str) -> list[str]:
    if texts.lower() == "pg19":
        import datasets

        try:
            return list(datasets.load_dataset(PG19, split="test", revision=PG19_REVISION)["text"])
        except Exception as error:  # datasets, huggingface_hub and their HTTP client share no error class
            raise DopeError(
                f"Could not load {PG19} from the Hub ({error}). Name a folder of its books as texts=PATH."
            ) from error
    path = Path(texts).expanduser()
    found = files.files_under(path, (".txt", ".md", *files.JSON_SUFFIXES)) if path.is_dir() else [path]
    return [unicodedata.normalize("NFC", text) for file in found for text in files.read_documents(file)]
