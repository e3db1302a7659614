"""Running `dope-bench run` in this process, on a tiny model, while counting what it computes."""

import random
import zlib

from dope_bench.cli import main
from dope_bench.engine.engine import Engine
from dope_bench.engine.requests import Generation
from dope_bench.harness.lm import DopeLM
from dope_bench.runs.records import load_runs
from dope_bench.suites.document import Overrides, read_suite
from dope_bench.suites.suite import Suite

PAIR = "tasks: [nih_original_1k, nih_noisy_1k]\n"


def write_haystack(folder):
    rng = random.Random(0)
    words = ["people", "think", "work", "good", "start", "company", "know", "more", "that", "about", "other"]
    path = folder / "haystack.txt"
    path.write_text(" ".join(" ".join(rng.choices(words, k=6)).capitalize() + "." for _ in range(900)))
    return path


def write_plugin(path, shrink="/ 2"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"""
from dataclasses import dataclass
from dope_bench import Region, Scaling, register_method

@register_method("halve_far")
@dataclass(frozen=True)
class HalveFar(Scaling):
    Reach: int = 4
    mode: str = "plain"

    def regions(self, train_length, target_length):
        return [Region(0, self.Reach), Region(self.Reach, None, lambda i: i {shrink}, lambda j: j {shrink})]
""")
    return path


def suite_of(folder, text, shard=(1, 1), trusted=False, **overrides):
    (path := folder / "suite.yaml").write_text(text)
    return Suite(read_suite(str(path), trusted), Overrides(**overrides), shard)


def names(batch):
    return tuple(task.name for task in batch.tasks)


def made_up(engine, method, requests, done):
    """Stands in for `Engine.serve`. Each result is a checksum of the method and the request."""
    for index, request in enumerate(requests):
        replies = isinstance(request, Generation)
        tokens = request.prompt if replies else request.tokens
        lot = zlib.crc32(f"{method.key()} {tokens.tolist()}".encode())
        done(index, [300 + lot % 200] * request.budget if replies else (-1 - lot % 1000 / 100, False))


def files_of(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*.json")}


class Bench:
    def __init__(self, folder, model, haystack, monkeypatch, capsys):
        self.folder, self.model, self.haystack, self._capsys = folder, model, haystack, capsys
        self.prompts, self.loads, self.calibrations, self.scorings = [], 0, 0, 0
        monkeypatch.setenv("DOPE_BENCH_CACHE", str(folder / "cache"))
        self.serve, observe, load = Engine.serve, Engine.observe, DopeLM.__init__

        def counted_serve(engine, method, requests, done):
            prompts = [tuple(r.prompt.tolist()) for r in requests if isinstance(r, Generation)]
            self.prompts += [prompts] if prompts else []
            self.scorings += len(requests) - len(prompts)
            self.serve(engine, method, requests, done)

        def counted_observe(*args):
            self.calibrations += args[-1] == "Calibrating"
            observe(*args)

        def counted_load(*args, **kwargs):
            self.loads += 1
            load(*args, **kwargs)

        monkeypatch.setattr(Engine, "serve", counted_serve)
        monkeypatch.setattr(Engine, "observe", counted_observe)
        monkeypatch.setattr(DopeLM, "__init__", counted_load)

    @property
    def calls(self):
        """How many replies each call of the engine computed, in the last command."""
        return [len(prompts) for prompts in self.prompts]

    def words(self, text, *flags, output="out"):
        """The command line for a suite of `text`, scaled down."""
        (path := self.folder / "suite.yaml").write_text(
            f"{text}\nmodel_args: {{pretrained: '{self.model}'}}\nlimit: 2\ngen_kwargs: {{max_gen_toks: 4}}\n"
            f"metadata: {{length: 448, haystack: '{self.haystack}'}}\n"
        )
        return ["run", str(path), "--output", str(self.folder / output), *flags]

    def call(self, words):
        self.prompts, self.loads, self.calibrations, self.scorings = [], 0, 0, 0
        self.boards = []
        code = main(words)
        self.out, self.err = self._capsys.readouterr()
        return code

    def run(self, text, *flags, output="out"):
        """The folder's runs by label and task."""
        assert self.call(self.words(text, *flags, output=output)) == 0, self.err
        return {(run.label, run.task): run for run in load_runs(self.folder / output)}

    def refused(self, text, *flags, output="out"):
        assert self.call(self.words(text, *flags, output=output)) == 2
        return self.err
