"""Every function, by every method, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg

import xsolve as xs
from matrices import (
    GENERAL_METHODS,
    METHODS,
    QR_METHODS,
    adjoint,
    close,
    conditioned,
    normal,
    of_rank,
    suited,
)

# One small size that unrolls, and one that loops.
SQUARES = pytest.mark.parametrize(("n", "dtype"), [(3, "complex128"), (11, "float32")])
SHAPES = pytest.mark.parametrize(
    ("m", "n", "dtype"), [(4, 2, "complex64"), (2, 4, "float64"), (13, 7, "float64")]
)


@SQUARES
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sampled(3)
def test_solve_and_inv_agree_with_lapack(on, rng, method, n, dtype):
    a, b = suited(rng, method, 2, 5, n, n, dtype=dtype), normal(rng, 2, 5, n, 2, dtype=dtype)
    x = on.solve(a, b, method=method)
    assert x.dtype == dtype
    close(x, np.linalg.solve(a, b))
    close(on.inv(a, method=method), np.linalg.inv(a))


@SQUARES
@pytest.mark.parametrize("method", ["lu", "crout", "householder", "givens", "cholesky"])
@pytest.mark.sampled(2)
def test_determinants_agree_with_lapack(on, rng, method, n, dtype):
    a = suited(rng, method, 9, n, n, dtype=dtype)
    close(on.det(a, method=method), np.linalg.det(a))
    sign, logabsdet = on.slogdet(a, method=method)
    assert (sign.dtype, logabsdet.dtype) == (a.dtype, a.real.dtype)
    close(sign, np.linalg.slogdet(a).sign)
    close(logabsdet, np.linalg.slogdet(a).logabsdet)


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_substitution_reads_one_triangle(on, rng, lower, unit, transposed):
    full, b = normal(rng, 5, 3, 3, dtype="complex128") + 3 * np.eye(3), normal(rng, 5, 3, 2)
    read = np.tri(3, k=-unit, dtype=bool) if lower else np.tri(3, k=-unit, dtype=bool).T
    a = np.where(read, full, np.eye(3) * unit)
    options = {"lower": lower, "unit_diagonal": unit, "adjoint": transposed}
    x = on.solve_triangular(np.where(read, full, np.nan), b, **options)
    close(x, np.linalg.solve(adjoint(a) if transposed else a, b))


@SQUARES
@pytest.mark.parametrize("method", ["doolittle", "crout"])
@pytest.mark.parametrize("pivot", [True, pytest.param(False, marks=pytest.mark.without("native"))])
def test_lu_multiplies_back(on, rng, method, pivot, n, dtype):
    a = conditioned(rng, 9, n, n, dtype=dtype, definite=not pivot)
    p, lower, upper = on.lu(a, method=method, pivot=pivot)
    close(p @ lower @ upper, a)
    assert (lower == np.tril(lower)).all()
    assert (upper == np.triu(upper)).all()
    assert ((upper if method == "crout" else lower).diagonal(0, -2, -1) == 1).all()
    expected = scipy.linalg.lu(a)[0] if pivot else np.eye(n)
    assert (p == expected).all()


def test_pivoted_doolittle_factors_singular_matrices(on):
    a = np.array([[0.0, 1, 2], [0, 3, 4], [0, 5, 7]])
    p, lower, upper = on.lu(a)
    close(p @ lower @ upper, a)
    factors = on.lu_factor(a)
    assert (factors.info, factors.det(), factors.rcond()) == (1, 0, 0)
    with pytest.raises(xs.SingularMatrixError):
        factors.solve(np.ones(3))


@pytest.mark.parametrize("options", [{"method": "crout"}, {"pivot": False}])
@pytest.mark.without("native")
def test_a_breakdown_is_a_failure(on, options):
    a = np.array([[[0.0, 1], [0, 1]], [[2, 1], [1, 3]]])
    with pytest.raises(xs.SingularMatrixError):
        on.lu(a, **options)
    for factor in on.lu(a, check=False, **options):
        assert np.isnan(factor[0]).all()
        assert np.isfinite(factor[1]).all()
    determinants = on.lu_factor(a, check=False, **options).det()
    np.testing.assert_equal(determinants, [0 if "method" in options else np.nan, 5])


@SQUARES
def test_cholesky_agrees_with_lapack(on, rng, n, dtype):
    a = conditioned(rng, 9, n, n, dtype=dtype, definite=True)
    close(on.cholesky(a), np.linalg.cholesky(a))
    close(on.cholesky(a, upper=True), np.linalg.cholesky(a, upper=True))


def normalized_qr(a):
    q, r = np.linalg.qr(a)
    signs = np.sign(r.diagonal(0, -2, -1))
    return q * signs[..., None, :], r * signs.conj()[..., None]


@SHAPES
@pytest.mark.parametrize("method", QR_METHODS)
def test_all_methods_give_the_same_qr(on, rng, method, m, n, dtype):
    a = conditioned(rng, 9, m, n, dtype=dtype)
    if method == "gram-schmidt" and m < n:
        with pytest.raises(ValueError, match="pivot=True"):
            on.qr(a, method=method)
        return
    q, r = on.qr(a, method=method)
    close(q, normalized_qr(a)[0], 1000)
    close(r, normalized_qr(a)[1], 1000)
    assert (r == np.triu(r)).all()
    assert (r.diagonal(0, -2, -1).imag == 0).all()


@SHAPES
@pytest.mark.parametrize("method", ["householder", "givens"])
def test_the_complete_q_is_unitary(on, rng, method, m, n, dtype):
    a = of_rank(rng, 9, m, n, 1, dtype)
    q, r = on.qr(a, method=method, mode="complete")
    close(q @ r, a)
    close(adjoint(q) @ q, np.tile(np.eye(m), (9, 1, 1)))


@SHAPES
@pytest.mark.parametrize("method", ["householder", "gram-schmidt"])
def test_pivoted_qr_takes_the_longest_column(on, rng, method, m, n, dtype):
    a = normal(rng, 9, m, n, dtype=dtype)
    q, r, perm = on.qr(a, method=method, pivot=True)
    close(q @ r, np.take_along_axis(a, perm[:, None, :], -1))
    expected = [scipy.linalg.qr(matrix, pivoting=True)[2][: min(m, n)] for matrix in a]
    assert (perm[:, : min(m, n)] == expected).all()


@pytest.mark.without("native")
def test_gram_schmidt_leaves_a_zero_column(on):
    q, r = on.qr([[3.0, 0], [4, 0]], method="gram-schmidt")
    close(q, [[0.6, 0], [0.8, 0]])
    close(r, [[5, 0], [0, 0]])


@SHAPES
@pytest.mark.parametrize("method", QR_METHODS)
def test_lstsq_without_pivoting_needs_full_rank(on, rng, method, m, n, dtype):
    a, b = conditioned(rng, 9, m, n, dtype=dtype), normal(rng, 9, m, 1, dtype=dtype)
    expected = np.linalg.pinv(a) @ b
    fit = on.lstsq(a, b, method=method, pivot=False)
    close(fit.solution, expected)
    close(fit.residuals + 1, (abs(a @ expected - b) ** 2).sum(-2) + 1)
    assert (fit.rank == min(m, n)).all()
    a[3] = 0
    with pytest.raises(xs.SingularMatrixError, match="deficient rank"):
        on.lstsq(a, b, method=method, pivot=False)


@SHAPES
@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.sampled(3)
def test_pinv_and_rank_agree_with_the_svd(on, rng, m, n, dtype, lost):
    rank = min(m, n) - lost
    a = conditioned(rng, 9, m, rank, dtype=dtype) @ conditioned(rng, 9, rank, n, dtype=dtype)
    b, expected = normal(rng, 9, m, 1, dtype=dtype), np.linalg.pinv(a, rtol=1e-4)
    assert (on.matrix_rank(a) == rank).all()
    close(on.pinv(a), expected, 3000)
    fit = on.lstsq(a, b)
    close(fit.solution, expected @ b, 3000)
    close(fit.residuals + 1, (abs(a @ expected @ b - b) ** 2).sum(-2) + 1, 3000)


def test_the_rank_rule_ignores_units_unless_told_not_to(on):
    a = np.array([[1, 1e-4], [1, 1.01e-4], [1, 1e-4]])
    assert on.matrix_rank(a, rtol=1e-5) == 2
    assert on.matrix_rank(a, rtol=1e-5, scale=False) == 1
    assert on.matrix_rank(a, rtol=1e-2) == 1


def test_a_matrix_that_is_not_finite_has_rank_minus_one(on):
    a = np.array([[[1, 0], [0, 1]], [[1, np.nan], [0, 1]], [[1, 0], [np.inf, 1]]])
    assert on.matrix_rank(a).tolist() == [2, -1, -1]
    assert np.isnan(on.pinv(a)).all((1, 2)).tolist() == [False, True, True]
    with pytest.raises(xs.SingularMatrixError, match="not finite"):
        on.lstsq(a, np.ones((3, 2, 1)))
    assert on.lstsq(a, np.ones((3, 2, 1)), check=False).rank.tolist() == [2, -1, -1]


@pytest.mark.parametrize("engine", ["fused", "eager"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("m", "n", "rank"), [(6, 3, 2), (8, 8, 5), (5, 9, 3), (100, 4, 2)])
@pytest.mark.sampled(3)
def test_random_products_get_their_rank(rng, m, n, rank, dtype, engine):
    a, b = of_rank(rng, 5000, m, n, rank, dtype), normal(rng, 5000, m, 1, dtype=dtype)
    fit = xs.lstsq(a, b, engine=engine)
    right = fit.rank == rank
    assert right.mean() >= 0.999
    u, s, vh = np.linalg.svd(a.astype(float), full_matrices=False)
    expected = vh[:, :rank].mT @ (u[..., :rank].mT @ b / s[:, :rank, None])
    error = np.linalg.norm(fit.solution - expected, axis=(1, 2))
    sensitivity = s[:, 0] / s[:, rank - 1] ** 2 * np.linalg.norm(b, axis=(1, 2))
    assert (error / sensitivity)[right].max() < 30 * np.finfo(dtype).eps


@pytest.mark.parametrize("method", GENERAL_METHODS)
@pytest.mark.parametrize("dtype", ["float64", "complex64"])
@pytest.mark.parametrize("library", ["numpy", "torch", "strict"])
@pytest.mark.sampled(6)
def test_large_matrices_go_through_the_blocked_drivers(rng, library, method, dtype):
    from platforms import Platform

    on, n = Platform(library, "eager"), 45 if library == "strict" or method == "givens" else 290
    a, b = conditioned(rng, 2, n, n, dtype=dtype), normal(rng, 2, n, 9, dtype=dtype)
    close(on.solve(a, b, method=method), np.linalg.solve(a, b), 3000)
    if method == "lu":
        close(np.linalg.multi_dot(on.lu(a[0])), a[0], 3000)
        close(on.cholesky(a @ adjoint(a)), np.linalg.cholesky(a @ adjoint(a)), 3000)
    if method == "householder":
        for part in (a[..., :-7], a[..., :-7, :]):
            close(on.qr(part).R, normalized_qr(part)[1], 3000)
            close(np.matmul(*on.qr(part, mode="complete")), part, 3000)
