import re
from pathlib import Path

import dope_bench


def test_the_reference_lists_exactly_the_public_names():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    tables = page[page.index("## Python API") : page.index("## Run files")]
    listed = re.findall(r"`(\w+)[`(]", " ".join(re.findall(r"^\|(.*?)\|", tables, re.MULTILINE)))
    assert sorted(listed) == sorted(dope_bench.__all__)
    assert all(getattr(dope_bench, name) for name in listed)
