"""Small inputs whose answers are known, most of which other libraries get wrong."""

import numpy as np
import pytest

import xsolve as xs
from matrices import DTYPES, GENERAL_METHODS, QR_METHODS, close, conditioned, normal, of_rank

SIGNED = ["lu", "crout", "householder", "givens"]
TALL = [[3.0, 1], [4, 2], [12, 5]]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.without("native")  # LAPACK's reciprocal leaves a pivot, which gets the warning.
def test_equal_rows_are_singular(on, dtype):
    with pytest.raises(xs.SingularMatrixError):
        on.solve(np.array([[49, 1], [49, 1]], dtype), np.array([1, 2], dtype))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("batch", [(), (11,)])
def test_subnormal_pivots_divide_correctly(on, batch, dtype):
    a = np.broadcast_to(np.array([[4e-310, 1e-310], [2e-310, 3e-310]], dtype), (*batch, 2, 2))
    x = on.solve(a, np.array([6e-310, 8e-310], dtype))
    np.testing.assert_allclose(x, np.broadcast_to([1, 2], (*batch, 2)), rtol=1e-12)


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_a_zero_in_the_corner_is_no_obstacle(on, method):
    close(on.solve([[0.0, 1], [1, 0]], [2.0, 3], method=method), [3, 2], 4)


@pytest.mark.parametrize("size", [1e200, 1e-200, 8e307])
def test_complex_division_is_scaled(on, size):
    close(on.solve([[size + size * 1j]], [2 * size]), [1 - 1j], 4)


def test_one_singular_matrix_spoils_only_itself(on, rng):
    a, b = conditioned(rng, 1000, 3, 3), normal(rng, 1000, 3, 1)
    expected = np.linalg.solve(a, b)
    a[17] = 0
    x = on.solve(a, b, check=False)
    assert np.isnan(x[17]).all()
    close(np.delete(x, 17, 0), np.delete(expected, 17, 0))


@pytest.mark.parametrize("method", QR_METHODS)
def test_qr_notices_dependent_columns(on, method):
    with pytest.raises(xs.SingularMatrixError):
        on.solve([[1.0, 2], [2, 4]], [1.0, 1], method=method)


def test_the_determinant_of_exact_pivots_is_exact(on):
    assert on.det(2 * np.eye(3)) == 8


@pytest.mark.parametrize(("dtype", "size"), [("float64", 1e200), ("float32", 1e30)])
@pytest.mark.parametrize("order", [[1, 1, -1, -1], [-1, -1, 1, 1], [1, -1, 1, -1]])
def test_the_determinant_survives_partial_products_out_of_range(on, dtype, size, order):
    close(on.det(np.diag(size ** np.array(order)).astype(dtype)), 1, 8)


@pytest.mark.parametrize(
    ("entry", "expected"), [(1e75, 1e300), (1e-80, 1e-320), (1e300, np.inf), (1e-300, 0)]
)
def test_the_determinant_reaches_both_ends_of_the_range(on, entry, expected):
    np.testing.assert_allclose(on.det(entry * np.eye(4)), expected, rtol=1e-14, atol=1e-323)
    close(on.slogdet(entry * np.eye(4)).logabsdet, 4 * np.log(entry), 8)


def test_the_determinant_of_a_rank_one_update_is_accurate(on):
    np.testing.assert_allclose(on.det(np.eye(3) + 1e8), 300000001, rtol=1e-7)


@pytest.mark.parametrize("method", SIGNED)
def test_determinants_keep_their_sign_and_their_zero(on, method):
    close(on.det([[0.0, 1], [1, 0]], method=method), -1, 4)
    assert on.det([[0.0, 1], [0, 1]], method=method) == 0
    assert on.slogdet([[0.0, 1], [0, 1]], method=method) == (0, -np.inf)


@pytest.mark.parametrize("method", [*SIGNED, "cholesky"])
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_the_determinant_of_a_matrix_that_is_not_finite_is_nan(on, method, poison):
    places = [(i, j) for i in range(3) for j in range(3) if method != "cholesky" or i >= j]
    a = np.tile(np.eye(3), (len(places), 1, 1))
    a[np.arange(len(places)), *np.transpose(places)] = poison
    assert np.isnan(on.det(a, method=method)).all()
    assert np.isnan(on.slogdet(a, method=method)).all()
    assert np.isnan(on.solve(a, np.ones(3), method=method, check=False)).all()


@pytest.mark.without("native")
def test_crout_has_a_unit_upper_factor(on):
    _, lower, upper = on.lu([[2.0, 4], [1, 5]], method="crout")
    assert lower.tolist() == [[2, 0], [1, 3]]
    assert upper.tolist() == [[1, 2], [0, 1]]


def test_cholesky_reads_one_triangle(on):
    a = np.array([[4, np.nan], [2 + 2j, 11]])
    close(on.cholesky(a), [[2, 0], [1 + 1j, 3]], 4)
    close(on.cholesky(a.T.conj(), upper=True), [[2, 1 - 1j], [0, 3]], 4)


def test_cholesky_names_the_step_that_failed(on):
    factors = on.cholesky_factor([[1.0, 2], [2, 1]], check=False)
    assert factors.info == 2
    assert np.isnan(factors.L).all()
    assert np.isnan(factors.det())


@pytest.mark.parametrize("method", QR_METHODS)
@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_qr_scales_its_norms(on, method, size):
    r = on.qr([[3 * size, 1], [4 * size, 2]], method=method).R
    np.testing.assert_allclose(r, [[5 * size, 2.2], [0, 0.4]], rtol=1e-14)


def test_householder_packs_as_lapack_does(on):
    factors = on.qr_factor(TALL)
    expected = [[-13, -5.461538461538462], [0.25, -0.414243446702654], [0.75, 0.192582403567252]]
    np.testing.assert_allclose(factors.packed, expected, rtol=1e-13)
    np.testing.assert_allclose(factors.tau, [1.230769230769231, 1.928476690885259], rtol=1e-13)
    assert on.qr_factor([[2.0, 1], [0, -3], [0, 0]]).tau.tolist() == [0, 0]


@pytest.mark.parametrize("schedule", ["sequential", "wavefront"])
@pytest.mark.without("native")
def test_givens_packs_its_angles(on, schedule):
    expected = [
        [13, 5.461538461538462],
        [0.927295218001612, 0.414243446702654],
        [1.176005207095135, -0.262994731680918],
    ]
    factors = on.qr_factor(TALL, method="givens", schedule=schedule)
    np.testing.assert_allclose(factors.packed, expected, rtol=1e-13)


@pytest.mark.parametrize("method", ["householder", "gram-schmidt"])
def test_lstsq_gives_the_minimum_norm(on, method):
    a = np.arange(1.0, 10).reshape(3, 3)
    fit = on.lstsq(a, a, method=method)
    close(fit.solution, np.array([[5, 2, -1], [2, 2, 2], [-1, 2, 5]]) / 6)
    assert fit.rank == 2
    close(on.lstsq([[1.0, 2, 2]], [9.0], method=method).solution, [1, 2, 2])


def test_a_column_of_rounding_noise_counts_as_zero(on):
    with pytest.warns(xs.LinAlgWarning):
        fit = on.lstsq([[1, 1e-17], [1, -2e-17], [1, 1e-17]], [1.0, 2, 3])
    close(fit.solution, [2, 0])
    close(fit.residuals, 2)
    assert fit.rank == 1


@pytest.mark.without("threads")
def test_a_million_rows_in_single_precision_keep_a_small_column(on):
    t = np.linspace(0, 1, 1_000_000, dtype="float32")
    a, b = np.stack([np.ones_like(t), t / 100], -1), 2 + 3 * t
    fit = on.lstsq(a, b)
    np.testing.assert_allclose(fit.solution, [2, 300], rtol=1e-3)
    assert fit.rank == 2


@pytest.mark.parametrize("method", ["householder", "gram-schmidt"])
def test_each_matrix_of_a_batch_has_its_own_rank(on, rng, method):
    a = np.concatenate([of_rank(rng, 1, 4, 3, rank) for rank in range(4)])
    b = normal(rng, 4, 4, 1)
    fit, expected = on.lstsq(a, b, method=method), np.linalg.pinv(a, rtol=1e-10) @ b
    assert fit.rank.tolist() == [0, 1, 2, 3]
    close(fit.solution, expected, 3000)
    close(fit.residuals, ((a @ expected - b) ** 2).sum(-2), 3000)
