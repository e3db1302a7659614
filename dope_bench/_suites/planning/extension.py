"""The suite that `dope-bench extend` stands for: a mixed comparison, whose one row is a search."""

from dataclasses import replace

from dope_bench._errors import DopeError, unknown
from dope_bench._export.refusal import static_refusal
from dope_bench._kinds import COMPARED, kind_of
from dope_bench._methods import plugins
from dope_bench._methods.api import registry
from dope_bench._methods.settings import Settings
from dope_bench._runs.labels import tokens
from dope_bench._suites.planning.comparison import Comparison
from dope_bench._suites.reading.suite import MethodEntry, Overrides, Suite, Tuning


def extension(
    overrides: Overrides, length: int, methods: tuple[str, ...], prefills: int, servable: bool
) -> Suite:
    """`methods` are those to search; if empty, all that there are."""
    for name, flag in (("target_length", "--length"), ("base", "--methods")):
        if name in overrides.model_args:
            raise DopeError(f"extend takes {name} from {flag}, not from --model_args.")
    if length <= (short := kind_of(COMPARED["mixed"]).anchor):
        raise DopeError(f"extend takes {tokens(short)} for a short prompt. Give a --length above that.")
    suite = Comparison(overrides, (length,), task="mixed").suite()
    plugin = suite.parse_shared(suite.defaults).plugin
    catalogue = plugins.catalogue(plugin)
    names = list(dict.fromkeys(name.lower() for name in methods or catalogue))
    for name in set(names) - catalogue.keys():
        raise unknown("method", name, catalogue)
    if servable:
        reasons = {name: static_refusal(Settings.parse({"method": name, "plugin": plugin})) for name in names}
        if methods and (reason := next(filter(None, reasons.values()), None)):
            raise DopeError(f"{reason} Leave it out of --methods, or leave out --servable.")
        names = [name for name in names if not reasons[name]]
    denoisers = tuple(name for name in names if name in registry.denoisers(catalogue))
    if not (scalings := [name for name in names if name not in denoisers]):
        raise DopeError("DoPE is tried on top of the best other method. Add one to --methods, such as yarn.")
    tuning = Tuning(prefills, search=True, denoisers=denoisers, servable=servable)
    searched = MethodEntry({"method": scalings}, "--methods", control=False, tune=True, tuning=tuning)
    return replace(suite, methods=(suite.methods[0], searched))
