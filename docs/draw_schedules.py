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


def draw_tree(path):
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for level, (count, label) in enumerate(
        [(4, "blocks of rows"), (2, "triangles, stacked"), (1, "stacked again")]
    ):
        for k in range(count):
            x, y = 3 * level, (k + 0.5) * 4 / count
            axes.fill(
                [x, x + 0.6, x + 0.6, x], [y - 0.45, y - 0.45, y + 0.45, y + 0.45], c="#9ecae1"
            )
            axes.annotate("", (x + 1.2, y), (x + 0.7, y), arrowprops={"arrowstyle": "->"})
            axes.fill([x + 1.3, x + 1.9, x + 1.9], [y - 0.2, y - 0.2, y + 0.2], c="#0072b2")
            if count > 1:
                parent = x + 2.9, (k // 2 + 0.5) * 8 / count + (k % 2 - 0.5) * 0.45
                axes.annotate("", parent, (x + 2, y), arrowprops={"arrowstyle": "->", "ls": ":"})
        axes.text(3 * level + 0.3, -0.15, label, ha="center")
    axes.text(8.05, 2.05, "R")
    axes.set(ylim=(4.1, -0.4), xlim=(-0.7, 8.4))
    axes.axis("off")
    figure.savefig(path, dpi=90)


folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "images"
for kind in ("sequential", "wavefront", "greedy"):
    draw(kind, folder / f"{kind}.png")
draw_tree(folder / "tree.png")
