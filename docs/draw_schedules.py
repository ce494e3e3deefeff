"""Draws the pictures of docs/givens.md from the real schedules: python docs/draw_schedules.py."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import xsolve as xs

M, N = 15, 6


def draw(kind, path):
    stages = xs.givens_schedule(M, N, kind=kind)
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    entries, timeline = figure.subplots(1, 2, width_ratios=[1, 5])
    when, slot = np.full((M, N), np.nan), 0.7 / max(map(len, stages))
    for number, stage in enumerate(stages, 1):
        for place, (keep, zero, column) in enumerate(stage):
            when[zero, column] = number
            entries.text(column, zero, number, ha="center", va="center", fontsize=7)
            x, colour = number + slot * (place - (len(stage) - 1) / 2), f"C{column}"
            timeline.plot([x, x], [keep, zero], c=colour, lw=1.2)
            timeline.plot(x, zero, "o", c=colour, ms=3.5)
    entries.imshow(when, cmap="Blues", vmin=-3, vmax=1.8 * len(stages), aspect="auto")
    entries.set(title="stage of each zero", xlabel="column", ylabel="row", xticks=range(N))
    timeline.set(xlabel="stage", ylim=entries.get_ylim(), title=f"{kind}: {len(stages)} stages")
    timeline.xaxis.get_major_locator().set_params(integer=True)
    timeline.grid(axis="y", alpha=0.25)
    for axes in (entries, timeline):
        axes.set_yticks(range(0, M, 2))
    figure.savefig(path, dpi=90)


folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "images"
for kind in ("sequential", "wavefront", "greedy"):
    draw(kind, folder / f"{kind}.png")
