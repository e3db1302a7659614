from dope_bench.harness.requests import require_room as require_room
