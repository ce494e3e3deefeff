"""The examples, and all code in the docs and docstrings, run."""

import doctest
import inspect
import re
import runpy

import numpy as np
import pytest

import xsolve as xs
from matrices import ROOT, run_python

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def numbers(text):
    return [float(found) for found in re.findall(r"\d+\.\d+(?:e-\d+)?", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page):
    text, namespace = page.read_text(), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.S):
        exec(compile(code, page.name, "exec"), namespace)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("name", [name for name in xs.__all__ if name.islower()])
def test_a_docstring_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.setenv("XSOLVE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("xsolve.compiler.kernels._in_memory", {})
    monkeypatch.setattr("xsolve.compiler.cpu.threads._chosen", None)
    text = inspect.getdoc(getattr(xs, name))
    example = doctest.DocTestParser().get_doctest(text, {"xs": xs, "np": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in xs.__all__ if f"`{name}" not in reference] == []


def test_the_figures_are_those_of_the_committed_run():
    drawing = runpy.run_path(str(ROOT / "docs" / "draw_performance.py"))
    run = drawing["results"].load(drawing["RUN"])
    for page in drawing["PAGES"]:
        text = page.read_text()
        assert drawing["filled"](text, run) == text
        assert drawing["filled"](misquoted := re.sub(r"\| \d", "| 0", text), run) != misquoted


def test_the_schedule_pictures_can_be_drawn(tmp_path):
    run_python(ROOT / "docs" / "draw_schedules.py", tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {
        "sequential",
        "wavefront",
        "greedy",
        "tree",
    }


def test_the_demo_is_accurate():
    lines = run_python(ROOT / "examples" / "demo.py").splitlines()
    assert numbers(lines[1])[-1] < 1e-15


def test_the_kalman_filter_learns_its_noise_and_agrees_with_one_large_gaussian():
    learned, errors = map(numbers, run_python(ROOT / "examples" / "kalman.py").splitlines())
    assert learned[:2] == pytest.approx([0.1, 0.5], rel=0.02)
    assert max(errors) < 1e-8


def test_the_extended_filter_beats_its_measurements():
    error, noise, difference = numbers(run_python(ROOT / "examples" / "pendulums.py"))
    assert error < noise / 4
    assert difference < 1e-12


def test_the_curves_are_fitted_as_by_scipy():
    assert numbers(run_python(ROOT / "examples" / "curves.py"))[0] < 1e-6


def test_the_block_solver_agrees_with_the_dense_one():
    assert numbers(run_python(ROOT / "examples" / "block_tridiagonal.py"))[0] < 1e-14


def test_the_point_sets_are_aligned():
    left, noise, error, *_ = numbers(run_python(ROOT / "examples" / "alignment.py"))
    assert left == pytest.approx(noise, rel=0.02)
    assert error < 1e-4


@pytest.mark.whole
def test_the_gaussian_process_learns_its_parameters():
    ours = numbers(run_python(ROOT / "examples" / "likelihood.py"))
    assert ours[:2] == pytest.approx([0.5, 0.2], abs=0.01)


def test_a_wave_diffuses_at_its_exact_rate():
    assert numbers(run_python(ROOT / "examples" / "diffusion.py"))[-1] < 1e-13


def test_the_least_squares_layer_trains():
    losses = numbers(run_python(ROOT / "examples" / "least_squares_layer.py"))
    assert losses[-1] < losses[0] / 20


@pytest.mark.whole
def test_the_dask_job_outgrows_its_workers():
    data, memory, error = numbers(run_python(ROOT / "examples" / "dask_job.py"))
    assert data > 3 * memory
    assert error < 1e-13
