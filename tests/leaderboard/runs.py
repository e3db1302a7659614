"""Moved to tests/report/runs.py."""

from tests.report.runs import (  # noqa: F401
    MODEL,
    REAL_RUNS,
    as_version_1,
    cli,
    make_run,
    mixed_run,
    packed_run,
    save,
    with_other_prompts,
    without_samples,
)
