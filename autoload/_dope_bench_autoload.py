"""Import dope_bench when lm_eval is first imported, since lm-eval 0.4.13 has no plugin mechanism.

`dope_bench_autoload.pth` runs this at every start of Python, so it imports only what is already
loaded by then. DOPE_BENCH_NO_AUTOLOAD=1 turns it off.
"""

import os
import sys


class _Autoload:
    """A finder that finds nothing: it only notices the search for lm_eval."""

    done = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name != "lm_eval" or self.done:
            return
        # A flag, because leaving sys.meta_path while Python walks it would skip the next finder.
        self.done = True
        if os.environ.get("DOPE_BENCH_NO_AUTOLOAD", "").strip().lower() not in ("", "0", "false", "no"):
            return
        try:
            import dope_bench  # noqa: F401
        except Exception as error:  # A broken dope-bench must not take lm-eval down with it.
            print(f"dope-bench could not be loaded; reinstall or uninstall it: {error!r}", file=sys.stderr)


sys.meta_path.insert(0, _Autoload())
