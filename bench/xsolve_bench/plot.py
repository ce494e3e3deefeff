"""Time for each matrix against its size: a panel for each operation, dtype and device."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .results import Record, cells, is_wrong, seconds

_PEER_STYLES = {
    "numpy": ("#555555", "s"),
    "torch": ("#d55e00", "^"),
    "scipy": ("#cc79a7", "v"),
    "jax": ("#e69f00", "D"),
    "cupy": ("#882255", "P"),
    "memory": ("#aaaaaa", ""),
}
_OUR_COLOURS = ("#0072b2", "#009e73", "#56b4e9", "#332288", "#44aa99", "#999933", "#000000")
_MOST_COLUMNS = 2


def draw(run: Record, path: Path) -> None:
    batches = defaultdict(set)
    for cell, _ in cells(run):
        batches[cell._replace(batch=0, bandwidth=None)].add(cell.batch)
    several = any(len(sizes) > 1 for sizes in batches.values())
    panels: dict[str, dict[str, list[tuple[int, float, bool]]]] = defaultdict(dict)
    styles: dict[str, dict[str, Any]] = {}
    for cell, rows in cells(run):
        title = f"{cell.operation}, {cell.dtype}, {cell.device}" + f", batch {cell.batch}" * several
        title += ", positive definite" * (cell.definite and cell.operation != "cholesky")
        for row in rows:
            point = cell.n, seconds(row) / cell.batch * 1e9, is_wrong(row)
            panels[title].setdefault(row["name"], []).append(point)
            if row["engine"] is None:
                colour, marker = _PEER_STYLES[row["library"]]
                dashes = "-" if marker else "--"
                styles[row["name"]] = {"c": colour, "marker": marker, "lw": 1.2, "ls": dashes}
            elif row["name"] not in styles:
                count = sum(name.startswith("xsolve") for name in styles)
                colour = _OUR_COLOURS[count % len(_OUR_COLOURS)]
                styles[row["name"]] = {"c": colour, "marker": "o", "lw": 2.4}

    columns = min(_MOST_COLUMNS, len(panels))
    lines = -(-len(panels) // columns)
    figure = Figure(figsize=(max(7, 4.8 * columns), 3.3 * lines + 0.8), layout="constrained")
    handles = {}
    for place, (title, series) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(lines, columns, place, xscale="log", yscale="log", title=title)
        for name, points in series.items():
            sizes, times, _ = zip(*sorted(points), strict=True)
            (handles[name],) = axes.plot(sizes, times, markersize=4, **styles[name])
            for size, time, wrong in points:
                if wrong:
                    axes.annotate("wrong", (size, time), color="red")
        ticks = sorted({size for points in series.values() for size, _, _ in points})
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
        axes.set(xlabel="n", ylabel="ns per matrix (lower is better)")
        axes.grid(alpha=0.25)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"{run['hardware']['processor']}, {run['threads']} threads", fontsize=10)
    figure.savefig(path, dpi=110)
