"""Show this package's log where lm-eval shows its own."""

import logging


def follow_lm_eval() -> None:
    """lm-eval sets up only its own logger, which would hide the plan. A user's set-up is left alone."""
    ours, theirs = logging.getLogger("dope_bench"), logging.getLogger("lm_eval")
    if ours.level == logging.NOTSET and not ours.handlers:
        ours.setLevel(theirs.level)
        for handler in theirs.handlers:
            ours.addHandler(handler)
        ours.propagate = theirs.propagate
