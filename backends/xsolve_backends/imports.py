"""Acts on a library once it is imported, without importing it."""

import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any

_waiting: dict[str, list[Callable[[], None]]] = {}
_lock = threading.Lock()


def _act(name: str, action: Callable[[], None]) -> None:
    try:
        action()
    except Exception as error:  # Nothing of ours may break another library's import.
        warnings.warn(
            f"xsolve cannot work with this {name}: {error!r}", RuntimeWarning, stacklevel=2
        )


class _Watcher:
    """A finder that finds what the others do, and has its loader tell us when it is done."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in _waiting:
            return None
        others = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (
            finder.find_spec(name, path, target)
            for finder in others
            if hasattr(finder, "find_spec")
        )
        spec: Any = next(filter(None, specs), None)
        execute = getattr(getattr(spec, "loader", None), "exec_module", None)
        if execute is None:
            return spec

        def execute_and_act(module: Any) -> None:
            execute(module)
            with _lock:
                actions = _waiting.pop(module.__name__, [])
            for action in actions:
                _act(name, action)

        spec.loader.exec_module = execute_and_act
        return spec


_WATCHER = _Watcher()


def when_imported(name: str, action: Callable[[], None]) -> None:
    with _lock:
        if sys.modules.get(name) is None:
            if action not in _waiting.setdefault(name, []):
                _waiting[name].append(action)
            if _WATCHER not in sys.meta_path:
                sys.meta_path.insert(0, _WATCHER)
            return
    _act(name, action)
