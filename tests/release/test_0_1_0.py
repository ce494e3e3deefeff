"""Programs written for commit 61534d0 still work, and what it stored still opens."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import released
import xsolve as xs
from matrices import close
from released import FACTORS, MATRIX, RIGHT_SIDE
from xsolve_bench.cli import main

FILES = Path(__file__).parent / "0.1.0"
INTERFACE = json.loads((FILES / "interface.json").read_text())


def test_every_name_parameter_and_flag_is_still_there():
    today = released.interface()
    for name, then in INTERFACE.items():
        now = today[name]
        if isinstance(then, dict):
            assert now["nargs"] == then["nargs"], name
            assert set(now["choices"] or ()) >= set(then["choices"] or ()), name
        elif name.endswith("Error"):
            assert set(now) >= set(then), name
        elif name.endswith(")") or then == "property":
            assert now == then, name
        else:
            # What is new must be a keyword with a default.
            added = [parameter for parameter in now if parameter not in then]
            assert [parameter for parameter in now if parameter in then] == then, name
            assert all(kind == "KEYWORD_ONLY" and default for _, kind, default in added), name


@pytest.mark.parametrize("name", ["benchmark.json", "short-benchmark.json"])
def test_a_saved_benchmark_opens(capsys, tmp_path, name):
    assert main(["--from-json", str(FILES / name), "--plot", str(tmp_path / "run.png")]) == 0
    lines = capsys.readouterr().out.splitlines()
    rows = json.loads((FILES / name).read_text())["rows"]
    assert sum(line.startswith("  xsolve") for line in lines) == sum(
        row["engine"] is not None for row in rows
    )


@pytest.mark.parametrize("library", ["numpy", "torch", "tracked"])
@pytest.mark.parametrize("name", FACTORS)
def test_pickled_factors_open(library, name):
    factors = pickle.loads((FILES / "factors.pickle").read_bytes())[library, name]
    fresh = getattr(xs, FACTORS[name][0])(MATRIX, **FACTORS[name][1])
    backend = xs.get_backend("numpy" if library == "numpy" else "torch")
    assert (type(factors), repr(factors)) == (type(fresh), repr(fresh))
    x = factors.solve(backend.asarray(RIGHT_SIDE))
    close(backend.to_numpy(x), np.linalg.solve(MATRIX, RIGHT_SIDE))
    close(backend.to_numpy(factors.rcond()), 1 / np.linalg.cond(MATRIX, 1))
    for member in ("L", "U", "Q", "R", "packed", "tau"):
        if hasattr(fresh, member):
            close(backend.to_numpy(getattr(factors, member)), getattr(fresh, member))


def test_factors_of_a_single_matrix_open():
    """Each method's factors of [[4, 2], [2, 10]]."""
    stored = pickle.loads((FILES / "small-factors.pickle").read_bytes())
    close([factors.solve([6, 12]) for factors in stored], np.ones((6, 2)))


@pytest.mark.skipif(
    torch.__version__ < "2.13", reason="PyTorch 2.13 saved it, and an older one cannot read it"
)
def test_an_exported_program_loads_and_runs():
    a, b = torch.tensor(MATRIX), torch.tensor(RIGHT_SIDE)
    found = torch.export.load(FILES / "values.pt2").module()(a, b)
    torch.testing.assert_close(found, released.everything(a, b))
    close(found[0].numpy(), np.linalg.solve(MATRIX, RIGHT_SIDE))
