"""LAPACK's acceptance test: its matrix types and its ratios, which must stay under 30.

Run as a script, it prints the worst ratio of each method beside LAPACK's on the same matrices.
"""

import warnings
from collections import defaultdict
from itertools import product
from types import SimpleNamespace

import numpy as np

from matrices import DTYPES, METHODS, QR_METHODS, adjoint, conditioned, normal

SIZES = [0, 1, 2, 3, 5, 10, 50]
RIGHT_SIDES = [1, 2, 15]
THRESHOLD = 30
DRAWS = 3


def wide(x):
    """In more precision where there is any, so that the check adds no rounding of its own."""
    return x.astype(np.clongdouble if x.dtype.kind == "c" else np.longdouble)


def norm(x):
    return np.abs(x).sum(-2).max(-1, initial=0)


def unit(x):
    return np.finfo(x.dtype).eps / 2


def worst(ratios):
    return float(np.max(ratios, initial=0))


def residual(a, x, b):
    sums = np.abs(wide(b) - wide(a) @ wide(x)).sum(-2)
    return worst(sums / norm(wide(a))[..., None] / np.abs(wide(x)).sum(-2) / unit(x))


def reconstruction(a, product, size):
    return worst(norm(product - wide(a)) / norm(wide(a)) / size / unit(a))


def matrix_types(rng, m, n, dtype, definite=False):
    """A batch of every type, with each matrix's condition number."""
    info, batch, conditions = np.finfo(dtype), [], []
    eps, small = float(info.eps), 0.25 * float(info.smallest_normal) / float(info.eps)

    def dense(condition):
        return conditioned(rng, m, n, dtype=dtype, condition=condition, definite=definite)

    for _ in range(DRAWS):
        diagonal = np.eye(m, n) * np.geomspace(1, 0.5, n)
        upper = np.linalg.qr(dense(2), mode="complete").R
        lower = np.linalg.qr(dense(2).T, mode="complete").R.T
        easy = [diagonal, dense(2), dense(2) * small, dense(2) / small]
        easy += [] if definite else [upper, lower]
        hard = [(0.1 / eps) ** 0.5, 0.1 / eps]
        batch += [*easy, *map(dense, hard)]
        conditions += [2] * len(easy) + hard
    return np.array(batch, dtype), np.array(conditions)


def right_sides(rng, a, k):
    return (wide(a) @ normal(rng, len(a), a.shape[-1], k, dtype=a.dtype.name)).astype(a.dtype)


def factoring(on, method, a, conditions):
    m = a.shape[-2]
    if method == "cholesky":
        lower = wide(on.cholesky(a))
        yield "factors", reconstruction(a, lower @ adjoint(lower), m)
    elif method not in QR_METHODS:
        p, lower, upper = map(wide, on.lu(a, method=method))
        yield "factors", reconstruction(a, p @ lower @ upper, m)
    elif method == "gram-schmidt":
        q, r = map(wide, on.qr(a, method=method))
        yield "factors", reconstruction(a, q @ r, m)
        lost = norm(np.eye(q.shape[-1]) - adjoint(q) @ q)
        yield "orthogonality", worst(lost / conditions / m / unit(a))
    else:
        q, r = map(wide, on.qr(a, method=method, mode="complete"))
        yield "factors", worst(norm(r - adjoint(q) @ wide(a)) / norm(wide(a)) / m / unit(a))
        yield "orthogonality", worst(norm(np.eye(m) - adjoint(q) @ q) / m / unit(a))


def may_fail(method, a, conditions):
    """QR may count a matrix at condition 0.1/eps as singular, or as of lower rank."""
    return (conditions > 0.01 / np.finfo(a.dtype).eps) & (method in QR_METHODS)


def square(on, rng, method, n, k, dtype):
    a, conditions = matrix_types(rng, n, n, dtype, definite=method == "cholesky")
    yield from factoring(on, method, a, conditions)
    b = right_sides(rng, a, k)
    x, inverse = on.solve(a, b, method=method, check=False), on.inv(a, method=method, check=False)
    solved = ~(np.isnan(x).all((1, 2)) & may_fail(method, a, conditions))
    yield "solve", residual(a[solved], x[solved], b[solved])
    solved = ~(np.isnan(inverse).all((1, 2)) & may_fail(method, a, conditions))
    a, x = wide(a[solved]), wide(inverse[solved])
    yield "inverse", worst(norm(np.eye(n) - a @ x) / norm(a) / norm(x) / n / unit(inverse))


def least_squares(on, rng, method, m, n, k, dtype):
    a, conditions = matrix_types(rng, m, n, dtype)
    if m >= n or method != "gram-schmidt":
        yield from factoring(on, method, a, conditions)
    b = right_sides(rng, a, k)
    plain = np.flatnonzero((conditions == 2) & (abs(np.log10(norm(a))) < 3))
    a, conditions = np.concatenate([a, a[plain]]), np.concatenate([conditions, conditions[plain]])
    b = np.concatenate([b, normal(rng, len(plain), m, k, dtype=dtype)])
    fit = on.lstsq(a, b, method=method, check=False)
    full = ~((fit.rank < min(m, n)) & may_fail(method, a, conditions))
    a, b, x = wide(a[full]), wide(b[full]), wide(fit.solution[full])
    r = (b - a @ x) / norm(b)[:, None, None]
    yield "least squares", worst(norm(adjoint(r) @ a) / norm(a) / max(m, n, k) / unit(fit.solution))


def ratios(on, method, n, k, dtype):
    """(name, worst ratio) for all that applies to a method at one size."""
    rng = np.random.default_rng([n, k])
    yield from square(on, rng, method, n, k, dtype)
    if method in QR_METHODS:
        other = SIZES[SIZES.index(n) - 1] or 2
        for shape in ((n, other), (other, n)):
            yield from least_squares(on, rng, method, *shape, k, dtype)


class Lapack:
    """The calls above, on SciPy's LAPACK alone."""

    def __getattr__(self, name):
        import scipy.linalg

        def lstsq(a, b):
            fits = [
                scipy.linalg.lstsq(*pair, lapack_driver="gelsy") for pair in zip(a, b, strict=True)
            ]
            return SimpleNamespace(
                solution=np.array([fit[0] for fit in fits]), rank=np.array([fit[2] for fit in fits])
            )

        def solve(a, b, method):
            if method == "householder":
                q, r = scipy.linalg.qr(a)
                return scipy.linalg.solve_triangular(r, adjoint(q) @ b)
            return scipy.linalg.solve(a, b, assume_a="pos" if method == "cholesky" else "gen")

        calls = {
            "cholesky": lambda a: scipy.linalg.cholesky(a, lower=True),
            "lu": lambda a, **_: scipy.linalg.lu(a),
            "qr": lambda a, **_: scipy.linalg.qr(a),
            "solve": lambda a, b, method, **_: solve(a, b, method),
            "inv": lambda a, method, **_: solve(a, np.eye(a.shape[-1], dtype=a.dtype), method),
            "lstsq": lambda a, b, **_: lstsq(a, b),
        }
        return calls[name]


def report():
    from platforms import Platform

    ours = [Platform(name, engine) for name in ("numpy", "torch") for engine in ("fused", "eager")]
    names = ["factors", "orthogonality", "solve", "inverse", "least squares"]
    print("| Method | " + " | ".join(names) + " |\n" + "|---" * 6 + "|")
    for method in METHODS:
        rows = [(method, ours)]
        if method in ("lu", "householder", "cholesky"):
            rows.append((f"LAPACK's {method}", [Lapack()]))
        for title, platforms in rows:
            found = defaultdict(list)
            for on, n, k, dtype in product(platforms, SIZES[1:], RIGHT_SIDES, DTYPES):
                for name, ratio in ratios(on, method, n, k, dtype):
                    found[name].append(ratio)
            cells = [f"{worst(found[name]):.1f}" if name in found else "" for name in names]
            print(f"| {title} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="scipy|__main__")
    report()
