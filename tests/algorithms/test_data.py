"""NIST's certified regressions, and Harwell-Boeing and SuiteSparse matrices."""

import re

import numpy as np
import pytest
import scipy.linalg

import xsolve as xs
from acceptance import norm, residual
from matrices import GENERAL_METHODS, QR_METHODS, close, data_file, market, normal

pytestmark = pytest.mark.data

DIGITS = {"Filip": 6.5, "Longley": 10, "Norris": 11.5, "NoInt1": 14, "Wampler1": 8.5, "Wampler4": 7}


def regression(name):
    """The design matrix, the observations and the certified coefficients."""
    lines = data_file(f"nist/{name}.dat").read_text().splitlines()
    terms = [found.groups() for line in lines if (found := re.match(r"\s*B(\d+)\s+(\S+)", line))]
    table = np.loadtxt(lines[60:])
    y, x = table[:, 0], table[:, 1:]
    if x.shape[1] > 1:
        a = np.column_stack([np.ones(len(y)), x])
    else:
        a = x ** np.array([int(power) for power, _ in terms])
    return a, y, np.array([float(value) for _, value in terms])


def correct_digits(x, certified):
    return -np.log10(np.abs(x / certified - 1).max() + 1e-16)


@pytest.mark.parametrize("name", DIGITS)
@pytest.mark.without("threads")
def test_certified_regressions(on, name):
    a, y, certified = regression(name)
    assert correct_digits(on.lstsq(a, y).solution, certified) >= DIGITS[name]


@pytest.mark.without("threads")
def test_ragusa16_has_rank_18(on):
    assert on.matrix_rank(market("Ragusa16")) == 18


@pytest.mark.parametrize("engine", ["eager", "auto"])
@pytest.mark.parametrize("method", QR_METHODS)
@pytest.mark.sampled(3)
def test_well1033_matches_scipy(method, engine):
    a, b = market("well1033"), market("well1033_rhs1")
    fit = xs.lstsq(a, b, method=method, engine=engine)
    expected, residuals, rank, _ = scipy.linalg.lstsq(a, b)
    close(fit.solution, expected, 3000)
    close(fit.residuals, residuals, 1e6)
    assert fit.rank == rank
    assert norm((b - a @ fit.solution).T @ a) / norm(a) / norm(b) / len(a) / 2.0**-53 < 30


LARGE = ["west0479", "494_bus", "young1c"]
SQUARE = ["west0067", "bcsstk01", *LARGE]


def is_slow(name, method, engine):
    return name in LARGE and (method, engine) == ("givens", "eager")


@pytest.mark.parametrize(
    ("name", "method", "engine"),
    [
        pytest.param(
            name, method, engine, marks=[pytest.mark.whole] * is_slow(name, method, engine)
        )
        for name in SQUARE
        for method in GENERAL_METHODS + ["cholesky"] * (name in ("bcsstk01", "494_bus"))
        for engine in ("eager", "auto")
    ],
)
@pytest.mark.sampled(6)
def test_collected_matrices_pass_lapacks_ratio(rng, name, method, engine):
    a = market(name)
    b = a @ normal(rng, len(a), 2)
    assert residual(a, xs.solve(a, b, method=method, engine=engine), b) < 30


@pytest.mark.parametrize("engine", ["eager", "auto"])
def test_the_singular_collected_matrix_factors(engine):
    a = market("Ragusa16")
    products = [np.linalg.multi_dot(xs.lu(a, engine=engine))]
    products += [np.matmul(*xs.qr(a, method=method, engine=engine)) for method in QR_METHODS]
    for product in products:
        assert norm(product - a) / len(a) / norm(a) / 2.0**-53 < 30
