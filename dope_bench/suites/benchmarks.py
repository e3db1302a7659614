"""Another suite's task at one length, run as its authors run it. Prompts and scorers stay lm-eval's."""

import io
import logging
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import datasets

from dope_bench.arguments import short_length
from dope_bench.errors import DopeError
from dope_bench.files import read_records
from dope_bench.harness import evaluation
from dope_bench.harness.tokenizer import find_tokens
from dope_bench.prompts.tokens import Tokens
from dope_bench.runs.run import Group, Run

log = logging.getLogger(__name__)

RULER_OFFLINE = ("niah_single_1", "niah_multikey_2", "niah_multikey_3", "ruler_vt", "ruler_cwe", "ruler_fwe")
_LEAST_LENGTHS = {"ruler_vt": 2048, "ruler_cwe": 2048}  # Their generators never return if nothing fits.
_NO_TEMPLATE = ("trec", "triviaqa", "samsum", "lsht", "lcc", "repobench-p")  # as in LongBench's pred.py
_NAMES = {"ruler": "RULER", "longbench": "LongBench", "longbench2": "LongBench v2"}  # by lm-eval's folder


def suite_of(entry: Any) -> str:
    """The name of the benchmark that holds this task or group, if its authors' rules are known."""
    return _NAMES.get(entry.yaml_path.parent.name, "") if entry.yaml_path else ""


class Sized:
    """The task of `entry` under the name NAME_LENGTH, so that each length has its own runs and tables."""

    def __init__(self, entry: Any, length: int) -> None:
        self.name, self.length, self.entry = f"{entry.name}_{short_length(length)}", length, entry
        self._suite, self._data = suite_of(entry), str((entry.cfg or {}).get("dataset_name"))
        self.takes_template = self._suite != "LongBench" or self._data.removesuffix("_e") not in _NO_TEMPLATE
        # RULER's documents state their own target, which a chat template may pass by a few tokens.
        self.target = None if self._suite == "RULER" else length
        self.groups: dict[str, Group] = {}
        self._notes: dict[str, str] | None = None
        self._cuts: Callable[[Any], bool] = lambda doc: False
        # LongBench keeps 3,500 tokens for a window of 4k, 15,500 for 16k and 31,500 for 32k.
        self._kept = length * 1000 // 1024 - 500 if self._suite.startswith("LongBench") else None
        if length < (least := 1024 if self._kept is not None else _LEAST_LENGTHS.get(entry.name, 1)):
            raise DopeError(f"{entry.name} needs a length of {short_length(least)} or more.")

    def build(self, metadata: dict[str, Any]) -> evaluation.Task:
        config: dict[str, Any] = {"task": self.name}
        if self._suite == "RULER":
            return self._ruler(metadata, config)
        if self._suite == "LongBench" and (folder := metadata.get("longbench_dir")):
            config["custom_dataset"] = partial(_local_copy, Path(folder).expanduser() / f"{self._data}.jsonl")
        local = " Or name a local copy with --metadata longbench_dir=FOLDER." * (self._suite == "LongBench")
        task = evaluation.build_task(self.entry, metadata, config, local)
        if self._kept:
            whole = partial(task.doc_to_text, doc_to_text=task.config.doc_to_text)
            cut = cache(partial(_cut_middle, find_tokens(metadata).tokenizer, self._kept))
            task.config.doc_to_text = lambda doc: cut(whole(doc))
            self._cuts = lambda doc: cut(whole(doc)) != whole(doc)
        return task

    def _ruler(self, metadata: dict[str, Any], config: dict[str, Any]) -> evaluation.Task:
        if "max_seq_lengths" in metadata:
            raise DopeError("RULER takes its length from --length here. Leave max_seq_lengths out.")
        advice = f" These tasks of RULER need no network: {','.join(RULER_OFFLINE)}."
        metadata = metadata | {"max_seq_lengths": [self.length]}
        try:
            with redirect_stdout(io.StringIO()):  # It prints each step of its search for a size.
                return evaluation.build_task(self.entry, metadata, config, advice)
        except LookupError as error:
            raise DopeError(f"It needs nltk's data: python -m nltk.downloader punkt_tab.{advice}") from error
        except DopeError:
            raise
        except ValueError as error:
            raise DopeError(f"RULER could not make its prompts. Try a longer --length. ({error})") from error

    def check(self, requests: list[evaluation.Instance], tokens: Tokens, chat: bool) -> None:
        """Refuse prompts that pass the length, and note what a reader of the scores must be told."""
        if self._notes is not None:
            return
        notes, documents = {}, {request.doc_id: request.doc for request in requests}.values()
        if cut := sum(map(self._cuts, documents)):
            share = f"{cut} of {len(documents)} prompts"
            notes["cut"] = f"{share} were cut in the middle to {self._kept:,} tokens, as {self._suite} does"
        if self._suite and self.takes_template and tokens.tokenizer.chat_template and not chat:
            notes["template"] = f"asked without the chat template, which {self._suite} uses for chat models"
            log.warning("%s is run on chat models with --apply_chat_template, which is off.", self._suite)
        if not self._suite:
            texts = {"".join(part for part in request.args if isinstance(part, str)) for request in requests}
            longest = max(map(tokens.count, texts)) + len(tokens.leading_ids())
            if longest > self.length and requests[0].request_type != "loglikelihood_rolling":
                raise DopeError(
                    f"A prompt has {longest:,} tokens, and no rule is known for cutting this task's. "
                    f"Give --length {short_length(longest + -longest % 1024)} or more."
                )
            if longest < self.length // 2:
                notes["short"] = f"its longest prompt has only {longest:,} tokens"
        self._notes = notes

    def described(self, run: Run) -> Run:
        """`run` with its length, its groups and its notes."""
        options, notes = run.options | {"length": self.length}, run.notes | (self._notes or {})
        return replace(run, options=options, notes=notes, groups=tuple(self.groups.values()))


def _cut_middle(tokenizer: Any, kept: int, text: str) -> str:
    """Instructions stand at both ends, so each end keeps half. The chat template is added afterwards."""
    if len(ids := tokenizer.encode(text, verbose=False)) <= kept:
        return text
    ends = ids[: kept // 2], ids[-(kept // 2) :]
    return "".join(tokenizer.decode(end, skip_special_tokens=True) for end in ends)


def _local_copy(path: Path, /, **_: Any) -> dict[str, datasets.Dataset]:
    """A file of LongBench's data.zip. lm-eval's prompts call its `input` the question."""
    rows = []
    for place, row in read_records(path):
        if not ({"input", "context"} <= row.keys() and isinstance(row.get("answers"), list)):
            raise DopeError(f"{place}: a row of LongBench has input, context, and a list of answers.")
        kept = {name: row.get(name) for name in ("context", "answers", "all_classes")}
        rows.append({"question": row["input"]} | kept)
    if not rows:
        raise DopeError(f"{path} has no rows.")
    return {"test": datasets.Dataset.from_list(rows)}
