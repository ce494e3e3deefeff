"""`--check`, `--suite` and `--map`."""

import json

import numpy as np
import pytest

import xsolve as xs
from matrices import run_python
from xsolve.compiler import kernels
from xsolve_bench import check, thresholds
from xsolve_bench.cli import main
from xsolve_bench.suites import views
from xsolve_bench.suites.comparison import Comparison


def test_the_check_passes(capsys, tmp_path, monkeypatch, whole):
    if not whole:
        cases = {name: check._cases()[name] for name in ("views", "fuse", "lstsq")}
        monkeypatch.setattr(check, "_cases", cases.copy)
    assert main(["--check", "--json", str(tmp_path / "check.json")]) == 0
    checks = json.loads((tmp_path / "check.json").read_text())["checks"]
    assert {"gradients", "views", "fuse", "lstsq"} <= {x["operation"] for x in checks}
    assert f"numpy {np.__version__}" in capsys.readouterr().out


def test_the_check_names_a_wrong_kernel(capsys, monkeypatch, driver):
    cases, simplified = check._cases(), kernels.Source.simplified

    def planted(source, *shared):
        def function(xp, *operands):
            first, *rest = source.function(xp, *operands)
            return -first, *rest

        return simplified(
            source._replace(function=function) if "update" in source.name else source, *shared
        )

    monkeypatch.setattr(check, "_cases", lambda: {x: cases[x] for x in ("inv", "cholesky_update")})
    monkeypatch.setattr(kernels.Source, "simplified", planted)
    monkeypatch.setattr(kernels, "_in_memory", {})
    monkeypatch.setattr(kernels, "stored", lambda key, build: build())
    assert main(["--check"]) == 1
    failed = [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]
    assert {line.split()[1] for line in failed} == {"cholesky_update"}


@pytest.mark.parametrize("name", check._cases())
@pytest.mark.sampled(6)
def test_the_checks_cases_hold_on_the_stand_in(driver, name):
    import stand_in

    assert check._fault(stand_in.backend(), check._cases()[name], "fused") == ""


def test_the_check_tells_where_auto_is_slower(driver, monkeypatch):
    import stand_in

    backend = stand_in.backend()
    monkeypatch.setattr(backend, "vendor", stand_in.Vendor())
    monkeypatch.setattr(thresholds, "FAMILIES", {"cholesky": thresholds.FAMILIES["cholesky"]})
    monkeypatch.setattr(thresholds, "SIZES", (3, 40))
    monkeypatch.setattr(thresholds, "BATCHES", (5,))
    monkeypatch.setattr(thresholds.timing, "turn", lambda call: 1 if "native" in call.args else 2)
    found = list(thresholds.outcomes(backend))
    assert [x["fault"] for x in found] == [""] * 4
    assert {x["operation"]: x["slower"] for x in found if "slower" in x} == {
        f"cholesky of 5 3×3 in {dtype}": "auto chose fused, and native is 2.0 times as fast"
        for dtype in ("float32", "float64")
    }


@pytest.mark.parametrize(("scale", "code"), [(1, 0), (2, 1)])
def test_a_suite_is_checked_and_can_be_shown_again(capsys, tmp_path, monkeypatch, scale, code):
    line = Comparison("inverse", [lambda: xs.inv(scale * np.eye(2))], {"numpy": lambda: np.eye(2)})
    monkeypatch.setattr(views, "comparisons", lambda: [line])
    assert (
        main(["--suite", "views", "--repeats", "1", "--json", str(tmp_path / "run.json")]) == code
    )
    shown = capsys.readouterr().out
    assert ("WRONG" in shown) == code
    assert main(["--from-json", str(tmp_path / "run.json")]) == code
    assert capsys.readouterr().out == shown


def test_the_map_has_a_row_for_each_size(capsys):
    options = "--map --sizes 2 3 --batch 1 9 --backends numpy --peers numpy --repeats 1"
    assert main(options.split()) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-3:]]
    assert (rows[0], [(row[0], len(row)) for row in rows[1:]]) == (
        ["1", "9"],
        [("2×2", 3), ("3×3", 3)],
    )


@pytest.mark.parametrize(
    ("options", "what"),
    [
        ("--suite fusion", "fusion"),
        ("--suite bands gradients", "gradients, bands"),
        ("--backends torch --peers numpy --sizes 2 --batch 1", "xsolve on any backend"),
    ],
)
def test_a_run_that_lacks_pytorch_says_so_and_fails(options, what):
    code = f"""
import contextlib, sys
sys.modules["torch"] = None
from xsolve_bench.cli import main
with contextlib.redirect_stderr(sys.stdout):
    print(main({options.split()}))
"""
    *said, verdict, status = run_python(code).splitlines()
    assert (verdict, status) == (f"xsolve-bench: could not measure {what}", "1")
    assert any("pip install" in line and "torch" in line for line in said)
