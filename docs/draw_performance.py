"""Fills the README and the performance page from `benchmark.json`. `--run` measures it anew.

A page marks each place as `<!-- name -->` ... `<!-- end -->`, for a function of this file.
"""

import json
import re
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from xsolve_bench import results

DOCS = Path(__file__).parent
RUN, PAGES = DOCS / "benchmark.json", (DOCS.parent / "README.md", DOCS / "performance.md")
PEERS = "--peers numpy torch"
COMMANDS = (
    f"--sizes 3 4 8 16 32 64 --dtypes float64 float32 {PEERS} memory --repeats 5",
    f"--operations inv det cholesky qr lstsq --sizes 3 8 32 --batch 8MB {PEERS}",
    f"--sizes 3 8 16 32 64 128 --batch 1 4 16 1000 {PEERS}",
    "--suite rivals loops spectral under-jit bands fitting gradients large close-calls programs",
)


def measure():
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for command in COMMANDS:
            path = Path(folder, "run.json")
            bench = sys.executable, "-m", "xsolve_bench", *command.split(), "--json", path
            subprocess.run(bench, check=True)
            runs.append(results.load(path))
    rows = [row | {"part": k} for k, run in enumerate(runs) for row in run["rows"]]
    whole = runs[-1] | {"rows": rows, "command": "; ".join(f"xsolve-bench {x}" for x in COMMANDS)}
    rounded = json.loads(json.dumps(whole), parse_float=lambda x: float(f"{float(x):.4g}"))
    RUN.write_text(json.dumps(rounded, ensure_ascii=False).replace("}, {", "},\n{") + "\n")


def figure(x):
    return (
        "" if x is None else f"{x:.0f}" if x >= 9.95 else f"{x:.1f}" if x >= 0.995 else f"{x:.2f}"
    )


def table(heads, rows):
    lines = [heads, ["---"] * len(heads)]
    lines += [[label, *map(figure, values)] for label, values in rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def part(run, number):
    return run | {"rows": [row for row in run["rows"] if row["part"] == number]}


def by_size(run, number, head, label):
    """The speed-up of the slower of our calls, with a column for each n."""
    rows = defaultdict(dict)
    for cell, own in results.cells(part(run, number)):
        ours = max(results.seconds(row) for row in own if row["engine"])
        rows[label(cell)][cell.n] = results.seconds(results.baseline(own)) / ours
    sizes = list(next(iter(rows.values())))
    heads = [head, *(f"n = {n}" for n in sizes)]
    return table(heads, [(name, map(row.get, sizes)) for name, row in rows.items()])


def ratio(line, peer=""):
    """Over the fastest of the peers whose names begin so; None if there is none."""
    times = [statistics.median(x) for name, x in line["peers"].items() if name.startswith(peer)]
    return min(times) / max(map(statistics.median, line["ours"])) if times else None


def lines(run, suite, pattern=""):
    return [x for x in run["suites"] if x["suite"] == suite and re.search(pattern, x["name"])]


def listed(found, head="Speed-up", value=ratio):
    return table(["Call", head], [(x["name"], [value(x)]) for x in found])


def crossed(found, pattern, head, column=str):
    """The pattern finds each line's column in its name. The rest of the name is its row."""
    rows = defaultdict(dict)
    for line in found:
        match = re.search(pattern, line["name"])
        rows[line["name"].replace(match[0], "")][column(match[1])] = ratio(line)
    columns = list(dict.fromkeys(key for row in rows.values() for key in row))
    return table([head, *columns], [(name, map(row.get, columns)) for name, row in rows.items()])


def machine(run):
    hardware, versions = run["hardware"], ", ".join(map(" ".join, run["versions"].items()))
    return f"{hardware['processor']}, {run['threads']} threads, {run['date']}; {versions}."


def solve(run):
    return by_size(run, 0, "`solve`", lambda cell: cell.dtype)


def operations(run):
    return by_size(run, 1, "Function", lambda cell: f"`{cell.operation}`")


def batches(run):
    return by_size(run, 2, "Matrices", lambda cell: f"{cell.batch:,}")


def rivals(run):
    peers = ("numpy", "torch.compile", "jax", "numba")
    rows = [(x["name"], [ratio(x, peer) for peer in peers]) for x in lines(run, "rivals")]
    for line in lines(run, "loops", "^(?!.*beside)"):
        numba = lines(run, "loops", f"^{line['name']}, beside numba")
        rows.append((line["name"], [None, None, ratio(line), *map(ratio, numba)]))
    return table(["Fused", "Over NumPy", "Over `torch.compile`", "Over JAX", "Over numba"], rows)


def programs(run):
    return listed(lines(run, "programs"))


def spectral(run):
    return crossed(lines(run, "spectral", "^(eigh|svd)"), r" (\d+)×\d+", "Call", "n = {}".format)


def under_jit(run):
    return crossed(lines(run, "under-jit"), r" (float\d+)", "Call")


def gradients(run):
    return listed(lines(run, "gradients", "00×[38]×[38]$"))


def bands(run):
    return listed(lines(run, "bands", "^solve|×8×8") + lines(run, "fitting", "lstsq"))


def variants(run):
    found = lines(run, "fitting", "pivoted|20000×128") + lines(run, "close-calls", "units")
    return listed(found, "Time over the plain call's", lambda line: 1 / ratio(line))


def tall(run):
    return listed(lines(run, "large", "^lstsq f|Hessenberg"))


def close_calls(run):
    found = lines(run, "close-calls", "^(inv|det|backward|forward|lstsq|qr)")
    return listed(found + lines(run, "large", "givens float64 1024"))


def compiling(run):
    rows = [
        (f"`solve` {cell.n}×{cell.n}", [own[0]["first_call"] - results.seconds(own[0])])
        for cell, own in results.cells(part(run, 0))
        if cell.dtype == "float64" and cell.n in (8, 64)
    ]
    fused = lines(run, "rivals", "Kalman") + lines(run, "loops", "fits$")
    rows += [(x["name"], [x["first_call"] - statistics.median(x["ours"][0])]) for x in fused]
    return table(["First call", "Seconds more"], rows)


def headlines(run):
    (_, own), *_ = results.cells(part(run, 0))
    ours = max(results.seconds(row) for row in own if row["engine"])
    rows = [
        (
            "`solve` of 3×3 systems, over NumPy and PyTorch",
            results.seconds(results.baseline(own)) / ours,
        )
    ]
    chosen = {
        "`eigh` of 3×3 matrices, over NumPy and PyTorch": ("spectral", "eigh 3×3 float64"),
        "`solve` of 8×8 systems under `jax.jit`, over JAX": ("under-jit", "^solve 8×8 float64"),
        "A fused Kalman filter of 100 series, over JAX": ("loops", "100 series of 1,000 steps$"),
        "The same, over loops written for numba": ("loops", "100 series of 1,000 steps, beside"),
        "`MultivariateNormal` with `accelerate()`, over the same without": ("programs", "^multiv"),
    }
    rows += [(label, ratio(*lines(run, *where))) for label, where in chosen.items()]
    return table(["Work", "Times faster"], [(label, [value]) for label, value in rows])


def filled(text, run):
    def block(match):
        return f"<!-- {match[1]} -->\n{globals()[match[1]](run)}\n<!-- end -->"

    return re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", block, text, flags=re.S)


if __name__ == "__main__":
    from xsolve_bench import plot

    if sys.argv[1:] == ["--run"]:
        measure()
    run = results.load(RUN)
    for page in PAGES:
        page.write_text(filled(page.read_text(), run))
    plot.draw(part(run, 0), DOCS / "images" / "solve.png")
    plot.draw(part(run, 2), DOCS / "images" / "batches.png")
