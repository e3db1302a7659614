"""Extend a module as soon as it is loaded, without being the one to load it."""

import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

Extension = Callable[[ModuleType], None]
_extensions: dict[str, Extension] = {}


def after_import(name: str, extend: Extension) -> None:
    """Call `extend` on the module `name`: now if it is loaded, and whenever it is imported anew."""
    _extensions[name] = extend
    if name in sys.modules:
        extend(sys.modules[name])
    if not any(isinstance(finder, _AfterImport) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterImport())


class _AfterImport:
    """A finder that lets the others find a module of `_extensions`, and extends it once it has run."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _extensions:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
        spec = next(filter(None, specs), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_and_extend(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == name:  # Some loaders serve many modules.
                _extensions[name](module)

        spec.loader.exec_module = execute_and_extend  # type: ignore[method-assign]
        return spec
