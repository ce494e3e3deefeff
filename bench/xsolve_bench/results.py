"""The record of a run, its JSON form, and the table that shows it."""

import importlib.metadata
import json
import math
import os
import platform
import statistics
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import Any

from .timing import Row
from .workloads import WRONG, Cell

FORMAT_VERSION = 1
_LIBRARIES = ("xsolve", "numpy", "scipy", "llvmlite", "torch", "jax", "dask", "cupy-cuda13x")

Record = dict[str, Any]


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2]
        flags = next(line for line in lines if line.startswith("flags")).split()
        return name.strip() + next((f", {f}" for f in ("avx512f", "avx2") if f in flags), "")
    return platform.processor() or platform.machine()


def _gpus() -> list[str]:
    torch, cupy = sys.modules.get("torch"), sys.modules.get("cupy")
    if torch and torch.cuda.is_initialized():
        return [torch.cuda.get_device_name(k) for k in range(torch.cuda.device_count())]
    with suppress(RuntimeError):
        count = cupy.cuda.runtime.getDeviceCount() if cupy else 0
        return [cupy.cuda.runtime.getDeviceProperties(k)["name"].decode() for k in range(count)]  # type: ignore[union-attr]
    return []


def record(rows: list[Row], missing: dict[str, str], threads: int, command: list[str]) -> Record:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {
        "format_version": FORMAT_VERSION,
        "date": datetime.now(UTC).date().isoformat(),
        "command": " ".join(["xsolve-bench", *command]),
        "hardware": {
            "processor": _processor(),
            "cores": os.cpu_count(),
            "gpus": _gpus(),
            "system": f"{platform.system()} {platform.machine()}",
        },
        "threads": threads,
        "versions": versions,
        "missing": missing,
        "rows": rows,
    }


def save(run: Record, path: Path) -> None:
    """JSON has no NaN, so a residual that is not finite is written as a string."""
    rows = [
        row | {"residual": "nan"} if row["residual"] and not math.isfinite(row["residual"]) else row
        for row in run["rows"]
    ]
    path.write_text(json.dumps(run | {"rows": rows}, indent=1, allow_nan=False) + "\n")


def load(path: Path) -> Record:
    run: Record = json.loads(path.read_text())
    version = run.get("format_version") if isinstance(run, dict) else None
    if version is None:
        raise ValueError("it has no format_version, so xsolve-bench --json did not write it")
    if version != FORMAT_VERSION:
        raise ValueError(f"it has format version {version}; upgrade xsolve to read it")
    for row in run["rows"]:
        row["residual"] = row["residual"] and float(row["residual"])
    return run


def seconds(row: Row) -> float:
    return float(statistics.median(row["times"]))


def is_wrong(row: Row) -> bool:
    return row["residual"] is not None and not row["residual"] < WRONG


def cells(run: Record) -> Iterator[tuple[Cell, list[Row]]]:
    for key, rows in groupby(run["rows"], lambda row: [row[field] for field in Cell._fields]):
        yield Cell(*key), list(rows)


def baseline(rows: list[Row]) -> Row | None:
    """The faster of NumPy's and PyTorch's own routine, or else the fastest other peer."""
    peers = [row for row in rows if row["engine"] is None and row["library"] != "memory"]
    usual = [row for row in peers if row["library"] in ("numpy", "torch")]
    return min(usual or peers, key=seconds, default=None)


def duration(value: float) -> str:
    unit, scale = next(pair for pair in _UNITS if value * pair[1] >= 1 or pair[0] == "ns")
    return f"{value * scale:.{1 if value * scale < 100 else 0}f} {unit}"


_UNITS = (("s", 1), ("ms", 1e3), ("µs", 1e6), ("ns", 1e9))
_LINE = "  {:<40}{:<7}{:>11}{:>8}{:>10}{:>12}{:>10}{:>11}"


def table(run: Record) -> str:
    hardware, speedups = run["hardware"], []
    lines = [
        ", ".join([hardware["processor"], *hardware["gpus"], f"{run['threads']} threads"]),
        "",
        _LINE.format("", "engine", "per matrix", "spread", "speed-up", "compiling", "residual", ""),
    ]
    for cell, rows in cells(run):
        base = baseline(rows)
        title = f"{cell.operation} {cell.dtype} {cell.m}×{cell.n}, batch {cell.batch:,}"
        title += f", {cell.device}" + ", positive definite" * cell.definite
        lines.append(title + (f"; speed-up over {base['name']}" if base else ""))
        for row in rows:
            median, extra = seconds(row), row["extra_bytes"]
            compiled = row["engine"] == "fused" or row["library"] == "jax"
            line = _LINE.format(
                row["name"],
                row["engine"] or "",
                duration(median / cell.batch),
                f"±{(max(row['times']) - min(row['times'])) / median / 2:.0%}",
                f"{seconds(base) / median:.2f}×" if base else "",
                f"{max(0, row['first_call'] - median):.2f} s" if compiled else "",
                "" if row["residual"] is None else f"{row['residual']:.2g}",
                "" if extra is None else f"+{extra / 1e6:.1f} MB",
            )
            lines.append(line.rstrip() + "  WRONG" * is_wrong(row))
            if base and row["engine"]:
                speedups.append(seconds(base) / median)
    if speedups:
        mean = statistics.geometric_mean(speedups)
        lines += ["", f"xsolve's speed-up: geometric mean {mean:.1f}×, least {min(speedups):.2f}×."]
    lines.append(f"Residuals are in units of rounding error; {WRONG:.0f} or more is wrong.")
    lines += [f"Not run: {name}: {reason}" for name, reason in run["missing"].items()]
    return "\n".join(line.rstrip() for line in lines)


def speed_map(run: Record) -> str:
    """xsolve's least speed-up over its variants, by size and batch. A loss is marked."""
    panels: dict[str, dict[tuple[int, int], dict[int, float]]] = {}
    for cell, rows in cells(run):
        base, ours = baseline(rows), [seconds(row) for row in rows if row["engine"]]
        if base and ours:
            panel = panels.setdefault(f"{cell.operation} {cell.dtype}, {cell.device}", {})
            panel.setdefault((cell.m, cell.n), {})[cell.batch] = seconds(base) / max(ours)
    lines = []
    for title, panel in panels.items():
        batches = sorted({batch for row in panel.values() for batch in row})
        lines += [
            "",
            f"Speed-up of {title}, by batch",
            " " * 10 + "".join(f"{x:>9} " for x in batches),
        ]
        for (m, n), row in panel.items():
            found = (
                f"{row[x]:9.2f}{' !'[row[x] < 0.9]}" if x in row else " " * 10 for x in batches
            )
            lines.append(f"{f'{m}×{n}':>10}{''.join(found)}")
    return "\n".join(line.rstrip() for line in lines)
