"""Earlier homes of these names."""

# ruff: noqa: F401
from dope_bench.runs.metrics import FAULTS, fault_shares, percent, reply_faults, unscored
from dope_bench.runs.metrics import FIX_SCORER as MEND_SCORER
from dope_bench.runs.migrate import brought_up_to_date, has_stale_likelihoods, rescored, with_problems
