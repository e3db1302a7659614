"""`python -m dope_bench.cli`."""

from dope_bench.cli import main

raise SystemExit(main())
