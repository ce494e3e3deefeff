"""Eigenvalues, singular values, the polar decomposition and functions of matrices."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck, gradgradcheck

import xsolve as xs
from matrices import normal
from xsolve.algorithms import jacobi
from xsolve.algorithms.vocabulary.schedules import round_robin

DTYPES = "float32", "float64", "complex64", "complex128"


def sampled(sizes):
    """Each size in one dtype; and in all, for the whole sweep."""
    return [
        pytest.param(size, dtype, marks=[pytest.mark.whole] * ((i - j) % 4 != 0))
        for i, size in enumerate(sizes)
        for j, dtype in enumerate(DTYPES)
    ]


def adjoint(a):
    return a.conj().mT


def unitary(rng, n, dtype):
    return np.linalg.qr(normal(rng, n, n, dtype=np.result_type(dtype, float).name))[0]


def kinds(rng, m, n, dtype, is_hermitian):
    """Those of LAPACK's tests, and some that trouble Jacobi's method."""
    k, limits = min(m, n), np.finfo(dtype)
    eps, steps = float(limits.eps), np.arange(k) / max(1, k - 1)
    spectra = [0 * steps, 1 + 0 * steps, 1 - steps * (1 - eps), eps**steps, 1 + eps * np.arange(k)]
    spectra += [np.where(steps > 0, eps, 1), np.where(steps < 0.5, 1, 0), np.where(steps < 1, 1, 0)]
    found = [np.eye(m, n), np.ones((m, n)), np.eye(m, n)[::-1] if m == n else np.eye(m, n, 1)]
    for values in spectra:
        u, v = unitary(rng, m, dtype)[:, :k], unitary(rng, n, dtype)[:, :k]
        found.append(u * values @ adjoint(u if is_hermitian else v))
        found.append(u * (values * rng.choice([-1, 1], k)) @ adjoint(u if is_hermitian else v))
    a = normal(rng, m, n, dtype=dtype)
    rows, columns = ((eps**2) ** np.linspace(0, 1, size) for size in (m, n))
    for x in (a, a * rows[:, None] * columns, a * (rows[:, None] > eps) * (columns > eps)):
        found.append((x + adjoint(x)) / 2 if is_hermitian else x)
    scales = limits.max / (8 * max(m, n)), limits.max**0.5, limits.tiny**0.5, limits.tiny / eps
    return np.array(found + [found[-3] * float(scale) for scale in scales]).astype(dtype)


def check_decomposition(a, u, values, vh):
    """In double precision, and scaled so that nothing overflows."""
    limit, k = 30 * max(a.shape[-2:]) * np.finfo(a.dtype).eps, values.shape[-1]
    assert (u.dtype, values.dtype) == (a.dtype, a.real.dtype)
    a, u, vh = (x.astype(complex) for x in (a, u, vh))
    scale = np.maximum(abs(a).max((-2, -1), keepdims=True), 1e-300)
    residual = u[..., :k] * (values[..., None, :] / scale) @ vh[..., :k, :] - a / scale
    norms = [np.linalg.norm(x, 1, (-2, -1)) for x in (residual, a / scale)]
    assert (norms[0] <= limit * norms[1]).all()
    for q in (u, adjoint(vh)):
        assert np.linalg.norm(adjoint(q) @ q - np.eye(q.shape[-1]), 1, (-2, -1)).max() < limit
    first = np.argmax(abs(vh) >= 0.999 * abs(vh).max(-1, keepdims=True), -1, keepdims=True)
    leading = np.take_along_axis(vh, first, -1)
    assert (leading.real > 0).all()
    assert (leading.imag == 0).all()


@pytest.mark.parametrize("n", range(1, 12))
def test_in_a_sweep_each_pair_meets_once_and_all_rows_come_home(n):
    (stage, order, rounds), seats, met = round_robin(n), list(range(n)), []
    for _ in range(rounds):
        met += [tuple(sorted((seats[p], seats[q]))) for p, q, _ in stage]
        seats = [seats[k] for k in order]
    assert sorted(met) == [(p, q) for p in range(n) for q in range(p + 1, n)]
    assert seats == list(range(n))


@pytest.mark.parametrize(("n", "dtype"), sampled([1, 3, 2, 5, 8, 21]))
@pytest.mark.sampled(2)
def test_eigh_passes_lapacks_test(on, rng, n, dtype):
    a = kinds(rng, n, n, dtype, True)
    values, v = on.eigh(np.where(np.tri(n, dtype=bool), a, np.nan))
    check_decomposition(a, v, values, adjoint(v))
    assert (values[:, 1:] >= values[:, :-1]).all()


@pytest.mark.parametrize(
    ("shape", "dtype"), sampled([(3, 3), (7, 4), (1, 3), (3, 5), (2, 1), (20, 20)])
)
@pytest.mark.sampled(4)
def test_svd_passes_lapacks_test(on, rng, shape, dtype):
    (m, n), a = shape, kinds(rng, *shape, dtype, False)
    u, s, vh = on.svd(a)
    assert (u.shape[1:], vh.shape[1:]) == ((m, m), (n, n))
    check_decomposition(a, u, s, vh)
    assert (s[:, 1:] <= s[:, :-1]).all()
    assert (s >= 0).all()


@pytest.mark.whole
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(16, 16), (33, 33), (64, 64), (40, 9), (12, 100)])
def test_large_kernels_pass_it_too(rng, shape, dtype):
    a = kinds(rng, *shape, dtype, False)
    check_decomposition(a, *xs.svd(a, full_matrices=False, engine="fused"))
    values, v = xs.eigh(a := kinds(rng, shape[0], shape[0], dtype, True), engine="fused")
    check_decomposition(a, v, values, adjoint(v))


def test_values_alone_are_lapacks_and_one_triangle_is_read(on, rng):
    a = normal(rng, 5, 3, 3, dtype="complex128")
    assert np.allclose(on.eigvalsh(a, upper=True), np.linalg.eigvalsh(a, "U"), 0, 1e-14)
    assert np.allclose(on.svdvals(a[:, :2]), np.linalg.svdvals(a[:, :2]), 0, 1e-14)


def test_a_diagonal_matrix_keeps_its_entries_exactly():
    values = np.array([-7e-9, 0.1, 3, 5e20])
    assert (xs.eigvalsh(np.diag(values[::-1])) == values).all()


@pytest.mark.parametrize("n", [3, 8])
def test_small_eigenvalues_of_a_graded_matrix_have_all_their_digits(rng, n):
    q, units = unitary(rng, n, "float64"), rng.permutation(np.logspace(-6, 6, n))
    a = q * np.linspace(1, 99, n) @ q.T * units * units[:, None]
    a = np.tril(a) + np.tril(a, -1).T
    with mpmath.workdps(80):
        exact = np.array(sorted(map(float, mpmath.eigsy(mpmath.matrix(a), eigvals_only=True))))
    assert np.allclose(xs.eigh(a, engine="fused")[0], exact, 1e-12, 0)


@pytest.mark.parametrize("name", ["eigh", "svd", "polar"])
def test_a_matrix_that_is_not_finite_fails_alone(on, rng, name):
    a, function = normal(rng, 4, 3, 3), getattr(on, name)
    spoiled = a.copy()
    spoiled[1, 2, 0], spoiled[2, 1, 1] = np.nan, np.inf
    for found, expected in zip(function(spoiled, check=False), function(a), strict=True):
        assert np.isnan(found[1:3]).all()
        assert np.array_equal(found[::3], expected[::3])
    with pytest.raises(xs.LinAlgError, match=r"2 of 4 matrices are not finite .*indices 1, 2"):
        function(spoiled)


def test_a_matrix_that_does_not_converge_fails(rng, monkeypatch):
    monkeypatch.setattr(jacobi, "MOST_SWEEPS", 1)
    assert np.isnan(xs.eigvalsh(normal(rng, 6, 6), check=False, engine="eager")).all()


def test_a_matrix_has_the_same_bits_beside_any_others(rng):
    a = kinds(rng, 3, 3, "float64", False)
    for function in (xs.eigh, xs.svd):
        together = function(a)
        for k, matrix in enumerate(a):
            assert [x.tobytes() for x in function(matrix)] == [x[k].tobytes() for x in together]


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 0), (2, 0, 3), (2, 3, 0)])
def test_empty_operands_give_numpys_results(shape):
    a = np.zeros(shape)
    pairs = [
        (xs.svd(a), np.linalg.svd(a)),
        (xs.svd(a, full_matrices=False), np.linalg.svd(a, False)),
    ]
    pairs += [(xs.eigh(a), np.linalg.eigh(a))] if shape[1] == shape[2] else []
    for found, expected in pairs:
        assert all(map(np.array_equal, found, expected))
    assert [x.shape for x in xs.polar(a)] == [shape, (shape[0], shape[2], shape[2])]


@pytest.mark.parametrize("shape", [(3, 3), (4, 2), (2, 3)])
def test_polar_is_scipys(on, rng, shape):
    a = normal(rng, *shape, dtype="complex128" if shape == (4, 2) else "float64")
    for found, expected in zip(on.polar(a), scipy.linalg.polar(a), strict=True):
        assert np.allclose(found, expected, 0, 1e-13)


def test_the_nearest_rotation_is_no_reflection(on, rng):
    a = np.concatenate([normal(rng, 20, 3, 3), kinds(rng, 3, 3, "float64", False)[:-4]])
    u, p = on.polar(a, rotation=True)
    assert np.allclose(np.linalg.det(u), 1)
    assert np.allclose(u @ p, a, 0, 1e-13)
    s = np.linalg.svdvals(a)
    assert np.allclose((u * a).sum((1, 2)), s[:, 0] + s[:, 1] + np.sign(np.linalg.det(a)) * s[:, 2])


EXACT = {
    "sqrt": mpmath.sqrt,
    "rsqrt": lambda x: 1 / mpmath.sqrt(x),
    "log": mpmath.log,
    "exp": mpmath.exp,
}


@pytest.mark.without("threads", "strict")
def test_functions_of_matrices_are_scipys(on, rng):
    a = normal(rng, 3, 3)
    a = a @ a.T + np.eye(3)
    root = scipy.linalg.sqrtm(a)
    expected = root, np.linalg.inv(root), scipy.linalg.logm(a), scipy.linalg.expm(a)
    for name, exact in zip(EXACT, expected, strict=True):
        assert np.allclose(on.matrix_function(np.triu(a), name=name, upper=True), exact, 1e-11)


def test_an_eigenvalue_outside_the_domain_fails_its_matrix(rng):
    v = normal(rng, 50, 3, 1)
    root = xs.matrix_function(v @ v.mT, "sqrt")
    assert np.allclose(root @ root, v @ v.mT, 0, 1e-13)
    a = np.array([np.diag(x) for x in ([1, 1.0], [1, 0], [1, -1e-9], [1, 1000])])
    for name, failed in {"sqrt": [2], "rsqrt": [1, 2], "log": [1, 2], "exp": [3]}.items():
        found = xs.matrix_function(a, name, check=False)
        assert np.flatnonzero(np.isnan(found).all((1, 2))).tolist() == failed
    with pytest.raises(xs.NotPositiveDefiniteError, match="not positive definite"):
        xs.matrix_function(a, "log")


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="sqrt"):
        xs.matrix_function(np.eye(2), "sin")
    with pytest.raises(ValueError, match="square"):
        xs.polar(np.eye(2, 3), rotation=True)
    with pytest.raises(ValueError, match="real"):
        xs.polar(np.eye(2) * 1j, rotation=True)
    assert xs.explain(xs.matrix_function, np.eye(300), "exp").engine == "native"


# Derivatives. At distinct values they are checked with those of every other operation.


def passes_both_orders_and_modes(function, a):
    a = torch.from_numpy(a).requires_grad_()
    return gradcheck(function, a, check_forward_ad=True) and gradgradcheck(
        function, a, check_fwd_over_rev=True
    )


@pytest.mark.parametrize("dtype", ["float64", pytest.param("complex128", marks=pytest.mark.whole)])
@pytest.mark.parametrize("name", EXACT)
@pytest.mark.sampled(2)
def test_a_function_has_two_derivatives_at_repeated_eigenvalues(rng, name, dtype):
    q = unitary(rng, 3, dtype)
    assert passes_both_orders_and_modes(
        lambda a: xs.matrix_function((a + a.mH) / 2, name), q * [2, 2, 0.5] @ adjoint(q)
    )


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-8, 30])
@pytest.mark.parametrize("name", EXACT)
def test_a_functions_gradient_is_its_divided_differences(rng, name, gap):
    values, g = 4 + gap * np.arange(3.0), normal(rng, 3, 3)
    a = torch.from_numpy(np.diag(values)).requires_grad_()
    xs.matrix_function(a, name).backward(torch.from_numpy(g))
    with mpmath.workdps(60):
        f, points = EXACT[name], list(map(mpmath.mpf, values))
        slopes = [
            [mpmath.diff(f, x) if x == y else (f(x) - f(y)) / (x - y) for x in points]
            for y in points
        ]
    assert np.allclose(a.grad, np.array(slopes, float) * (g + g.T) / 2, 1e-13, 0)


def test_polar_has_its_exact_gradient_at_a_rotation(rng):
    q, g = unitary(rng, 3, "float64"), normal(rng, 3, 3)
    q *= np.linalg.det(q)
    a = torch.from_numpy(q).requires_grad_()
    xs.polar(a, rotation=True).U.backward(torch.from_numpy(g))
    assert np.allclose(a.grad, (g - q @ g.T @ q) / 2, 0, 1e-14)


@pytest.mark.parametrize("values", [[1, 1, 1], [2, 2, -1], [2, 1, 0]])
@pytest.mark.sampled(2)
def test_the_nearest_rotation_has_two_derivatives(rng, values):
    q = unitary(rng, 3, "float64")
    assert passes_both_orders_and_modes(
        lambda a: xs.polar(a, rotation=True), q * np.linalg.det(q) * values
    )


def test_a_wide_polar_has_two_derivatives(rng):
    assert passes_both_orders_and_modes(xs.polar, unitary(rng, 3, "complex128")[:2])


def test_what_is_smooth_beside_a_repeated_pair_has_its_gradient(rng):
    def function(a):
        values, v = xs.eigh((a + a.mT) / 2)
        u, s, _ = xs.svd(a)
        return values.exp().sum(), v[:, 2], s.log().sum(), u[:, 0]

    for q in (np.eye(3), unitary(rng, 3, "float64")):
        a = torch.from_numpy(q * [1, 1, 3] @ q.T).requires_grad_()
        assert gradcheck(function, a, check_forward_ad=True)


def test_a_null_vector_has_its_gradient(rng):
    a = normal(rng, 2, 3, dtype="complex128")
    assert passes_both_orders_and_modes(lambda a: xs.svd(a).Vh[-1], a)


# Other libraries' spellings


SPELLINGS = {
    "numpy": lambda a: (
        abs(np.linalg.eigh(a, "U").eigenvectors),
        np.linalg.eigvalsh(a),
        abs(np.linalg.svd(a[:2]).Vh),
        np.linalg.norm(a, "nuc") + np.linalg.cond(a) + np.linalg.lstsq(a, a[0])[3],
    ),
    "scipy": lambda a: (
        abs(scipy.linalg.eigh(a, a @ a.T + np.eye(3), subset_by_index=(1, 2))[1]),
        scipy.linalg.eigvalsh(a, lower=False),
        *scipy.linalg.polar(a[:2], "left"),
        scipy.linalg.svdvals(a) + scipy.linalg.svd(a)[1],
    ),
    "torch": lambda a: (
        torch.linalg.eigh(a, "U")[1].abs(),
        torch.linalg.eigvalsh(a),
        torch.svd(a[:2]).V.abs(),
        torch.linalg.matrix_norm(a, 2) + torch.linalg.svdvals(a),
    ),
}


@pytest.mark.parametrize("library", SPELLINGS)
def test_inside_fuse_the_libraries_names_stand_for_ours(rng, library):
    function, a = SPELLINGS[library], normal(rng, 20, 3, 3)
    a = torch.from_numpy(a) if library == "torch" else a
    fused = xs.fuse(function)
    assert xs.explain(fused, a).engine == "fused"
    for found, expected in zip(fused(a), function(a[7]), strict=True):
        assert np.allclose(found[7], expected, 1e-10, 1e-12)


@pytest.mark.parametrize("xp", [np, torch], ids=["numpy", "torch"])
def test_accelerate_changes_signs_only_if_it_may(rng, xp):
    a = normal(rng, 2000, 3, 3)
    a[5] = 1
    a = xp.asarray(a)

    def program():
        return xp.linalg.eigvalsh(a), xp.linalg.svdvals(a), *xp.linalg.eigh(a), *xp.linalg.svd(a)

    def served(calls):
        return {x.function.split(".")[-1] for x in calls.report() if x.outcome == "served"}

    before = program()
    with xs.accelerate(any_signs=True) as calls:
        unsigned = program()
    assert served(calls) == {"eigvalsh", "svdvals", "eigh", "svd"}
    with xs.accelerate() as calls:
        signed = program()
    assert served(calls) == {"eigvalsh", "svdvals"}
    for x, y, z in zip(before, signed, unsigned, strict=True):
        assert np.allclose(x, y, 0, 1e-13)
        assert np.allclose(abs(x), abs(z), 0, 1e-10)
        assert np.array_equal(x[5], z[5])
        assert np.asarray(x).strides == np.asarray(z).strides


def test_two_matrices_repay_a_kernel_for_an_inverse_but_not_for_jacobis_method():
    a = np.ones((2, 20, 20))
    assert [xs.explain(f, a).engine for f in (xs.inv, xs.eigh)] == ["fused", "native"]
