"""The factor objects."""

import pickle

import numpy as np
import pytest
import scipy.linalg

import xsolve as xs
from matrices import QR_METHODS, adjoint, close, conditioned, normal

MAKERS = [
    ("lu_factor", {}),
    ("lu_factor", {"method": "crout"}),
    ("cholesky_factor", {"upper": True}),
    ("qr_factor", {}),
    ("qr_factor", {"pivot": True}),
    ("qr_factor", {"method": "givens"}),
    ("qr_factor", {"method": "gram-schmidt", "pivot": True}),
]
EVERY_MAKER = pytest.mark.parametrize(("maker", "options"), MAKERS, ids=str)


@EVERY_MAKER
@pytest.mark.sampled(5)
def test_common_members_agree_with_lapack(on, rng, maker, options):
    a = conditioned(rng, 6, 3, 3, dtype="complex128", definite=maker == "cholesky_factor")
    b, factors = normal(rng, 6, 3, dtype="complex128"), getattr(on, maker)(a, **options)
    close(factors.solve(b, vector=True), np.linalg.solve(a, b[..., None])[..., 0])
    close(factors.solve(b[0], adjoint=True), np.linalg.solve(adjoint(a), b[0]))
    close(factors.inv(), np.linalg.inv(a))
    close(factors.rcond(), 1 / np.linalg.cond(a, 1).real)
    assert (factors.info.dtype, factors.info.tolist()) == (np.int32, [0] * 6)
    if maker == "qr_factor":
        close(factors.abs_det(), abs(np.linalg.det(a)))
    if options.get("method") == "gram-schmidt":
        with pytest.raises(ValueError, match="abs_det"):
            factors.det()
    else:
        close(factors.det(), np.linalg.det(a))
        close(factors.slogdet().sign, np.linalg.slogdet(a).sign)


@pytest.mark.parametrize("method", ["doolittle", "crout"])
def test_lu_members_multiply_back(on, rng, method):
    a = normal(rng, 6, 4, 4)
    factors = on.lu_factor(a, method=method)
    close(factors.L @ factors.U, np.take_along_axis(a, factors.perm[..., None], -2))
    close(factors.packed, factors.L + factors.U - np.eye(4))


@pytest.mark.parametrize("method", QR_METHODS)
@pytest.mark.sampled(3)
def test_a_tall_qr_solves_least_squares_and_applies_q(on, rng, method):
    a, b = conditioned(rng, 6, 4, 2, dtype="complex128"), normal(rng, 6, 4, 1)
    factors = on.qr_factor(a, method=method)
    close(factors.Q @ factors.R, a)
    assert (factors.perm == [0, 1]).all()
    close(factors.solve(b), np.linalg.pinv(a) @ b)
    close(factors.solve(b[:, :2], adjoint=True), adjoint(np.linalg.pinv(a)) @ b[:, :2])
    rotated = factors.apply_q(b, adjoint=True)
    close(rotated[:, :2], adjoint(factors.Q) @ b)
    back = factors.Q @ rotated if method == "gram-schmidt" else b
    close(factors.apply_q(rotated), back)
    with pytest.raises(ValueError, match="square"):
        factors.inv()


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.parametrize("shape", [(4, 3), (12, 7)])
@pytest.mark.sampled(3)
def test_lapack_accepts_our_householder_storage(on, rng, shape, dtype):
    a, b = normal(rng, *shape, dtype=dtype), normal(rng, shape[0], 2, dtype=dtype)
    factors = on.qr_factor(a)
    geqrf, orgqr, ormqr = scipy.linalg.get_lapack_funcs(["geqrf", "orgqr", "ormqr"], [a])
    close(factors.packed, geqrf(a)[0])
    close(factors.Q, orgqr(factors.packed, factors.tau)[0])
    close(factors.apply_q(b), ormqr("L", "N", factors.packed, factors.tau, b, 64)[0])


@EVERY_MAKER
@pytest.mark.parametrize("engine", ["eager", "auto"])
@pytest.mark.parametrize("n", [1, 3])
def test_factors_are_immutable_picklable_and_independent(rng, maker, options, engine, n):
    a = conditioned(rng, 6, n, n, dtype="complex128", definite=True)
    expected, factors = np.linalg.inv(a), getattr(xs, maker)(a, engine=engine, **options)
    a[...] = 0
    for name in ("L", "U", "Q", "R", "packed", "perm", "tau", "info"):
        if hasattr(factors, name):
            getattr(factors, name)[...] = 1
            with pytest.raises(AttributeError):
                setattr(factors, name, None)
    close(factors.inv(), expected)
    close(pickle.loads(pickle.dumps(factors)).inv(), expected)
    assert len(repr(factors)) < 80
    assert f"(6, {n}, {n})" in repr(factors)


def test_a_right_side_of_wider_dtype_promotes_the_factors(on, rng):
    a, b = conditioned(rng, 3, 3, dtype="float32"), normal(rng, 3, dtype="complex128")
    x = on.lu_factor(a).solve(b)
    assert x.dtype == b.dtype
    close(x.astype("complex64"), np.linalg.solve(a, b))


def test_members_of_other_methods_say_whose_they_are():
    with pytest.raises(AttributeError, match="householder"):
        _ = xs.qr_factor(np.eye(2), method="givens").tau
    with pytest.raises(AttributeError, match="angle"):
        _ = xs.qr_factor(np.eye(2) + 0j, method="givens").packed
    factors = xs.qr_factor(np.ones((5, 3)), method="givens", schedule="wavefront")
    assert factors.schedule == xs.givens_schedule(5, 3, kind="wavefront")
    with pytest.raises(ValueError, match="lstsq"):
        xs.qr_factor(np.ones((2, 3))).solve(np.ones(2))


def test_rcond_does_not_depend_on_scale(on):
    a = np.array([[2.0, 1], [1, 3]]) * np.array([1, 1e-305, 1e305, np.nan])[:, None, None]
    np.testing.assert_allclose(on.lu_factor(a, check=False).rcond(), [5 / 16] * 3 + [np.nan])
