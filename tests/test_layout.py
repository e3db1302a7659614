"""What is offered, and the shape of the rest. Import circles are import-linter's to find: `make lint`."""

import ast
import re
from importlib import import_module
from pathlib import Path

import pytest

import dope_bench
from dope_bench._methods.api.registry import REGISTERED

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "dope_bench"
OFFERED = ("dope_bench", "dope_bench.cli", "dope_bench.testing")


@pytest.mark.parametrize("name", OFFERED)
def test_the_api_page_lists_exactly_what_is_offered(name):
    section = (ROOT / "docs" / "api.md").read_text().split(f"\n## `{name}`\n")[1].split("\n## ")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    listed = [word for cell in first_cells for word in re.findall(r"`(\w+)[^`]*`", cell)]
    module = import_module(name)
    assert sorted(listed) == sorted(module.__all__)
    assert all(getattr(module, word) is not None for word in listed)


def test_type_checkers_see_what_is_offered():
    [block] = (
        node for node in ast.parse((PACKAGE / "__init__.py").read_text()).body if isinstance(node, ast.If)
    )
    assert {alias.name for line in block.body for alias in line.names} | {"__version__"} == {
        *dope_bench.__all__
    }


def test_every_built_in_method_is_offered():
    classes = [entry.method for entry in REGISTERED.values() if entry.source is None]
    assert len(classes) >= 14 and all(getattr(dope_bench, own.__name__) is own for own in classes)


def test_all_other_modules_are_private():
    public = {
        f"dope_bench.{p.relative_to(PACKAGE).parts[0].removesuffix('.py')}" for p in PACKAGE.rglob("*.py")
    }
    assert {name for name in public if "._" not in name} == set(OFFERED[1:])


def test_the_package_uses_no_former_path():
    for path in PACKAGE.rglob("*.py"):
        assert not re.search(r"^\s*(from|import) dope_bench\.[a-z]", path.read_text(), re.MULTILINE), path


def test_no_folder_holds_more_than_a_dozen_modules():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert len([path for path in folder.glob("*.py") if path.name != "__init__.py"]) <= 12, folder
