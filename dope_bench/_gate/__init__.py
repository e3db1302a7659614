"""`dope-bench check`: runs against their baselines."""
