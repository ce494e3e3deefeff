"""Times the contenders of one problem in turns, so that a noisy machine wrongs none of them."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

from .contenders import Contender, Unsupported
from .workloads import Cell, residual

PAUSE = 0.1
"""Seconds, for the last contender's threads to stop spinning."""
_TURN = 0.04
"""Seconds. A shorter call is repeated to fill its turn."""

Row = dict[str, Any]


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def turn(call: Callable[[], Any]) -> float:
    times = [once(call)[0]]
    ending = time.perf_counter() + _TURN
    # After the pause the first calls find cold caches and sleeping threads.
    while times[0] < _TURN and (time.perf_counter() < ending or len(times) < 4):
        times.append(once(call)[0])
    return statistics.median(times)


def _extra_bytes(call: Callable[[], Any]) -> int:
    """NumPy's and Python's peak allocation during a call, less what its result keeps."""
    tracemalloc.start()
    try:
        result = call()
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    del result
    return peak - kept


def warm_up(cell: Cell, operands: tuple[Any, ...], contender: Contender, memory: bool) -> Row:
    """Make the first call and check its answer. The row has no times yet."""
    try:
        first, result = once(contender.call)
    except Exception as error:
        if contender.engine:
            raise
        raise Unsupported(f"its {cell.operation} raised {error!r}") from error
    ratio = contender.fetch and residual(cell, operands, contender.fetch(result))
    del result
    measured = memory and contender.engine and contender.library == "numpy"
    return (
        cell._asdict()
        | {"name": contender.name, "library": contender.library, "engine": contender.engine}
        | {"first_call": first, "residual": ratio, "times": []}
        | {"extra_bytes": _extra_bytes(contender.call) if measured else None}
    )


def race(entrants: list[tuple[Contender, Row]], repeats: int, threaded: bool) -> list[Row]:
    """Fill in each row's times. `threaded` says whether any may leave threads spinning."""
    for _ in range(repeats):
        for contender, row in entrants:
            time.sleep(PAUSE * threaded)
            row["times"].append(turn(contender.call))
    return [row for _, row in entrants]
