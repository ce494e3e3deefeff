"""Batches, dtypes, and arrays as users bring them."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import xsolve as xs
from matrices import close, conditioned, normal

A = np.array([[4.0, 1, 2], [1, 5, 3], [2, 3, 7]])
B = np.array([[1.0, 2], [3, 4], [5, 7]])
TAKE_B = ["solve", "solve_triangular", "lstsq"]
FUNCTIONS = [*TAKE_B, "inv", "pinv", "det", "slogdet", "matrix_rank", "lu", "qr", "cholesky"]
FUNCTIONS += ["lu_factor", "qr_factor", "cholesky_factor"]
EVERY_FUNCTION = pytest.mark.parametrize("name", FUNCTIONS)


def outcome(name, a, b, **options):
    """A function's results, as a list of NumPy arrays."""
    result = getattr(xs, name)(*(a, b)[: 1 + (name in TAKE_B)], **options)
    result = result.solve(b) if name.endswith("_factor") else result
    parts = result if isinstance(result, tuple) else [result]
    return [xs.get_backend(part).to_numpy(part) for part in parts]


def assert_same(found, expected):
    for x, y in zip(found, expected, strict=True):
        assert (type(x), x.dtype, x.shape) == (type(y), y.dtype, y.shape)
        np.testing.assert_allclose(x, y, rtol=1e-5 if y.real.itemsize < 8 else 1e-12, atol=1e-14)


def strided(x):
    return np.repeat(np.repeat(x, 2, -1), 3, -2)[..., ::3, ::2]


def unaligned(x):
    copy = np.zeros(x.nbytes + 1, np.uint8)[1:].view(x.dtype).reshape(x.shape)
    copy[...] = x
    return copy


def read_only(x):
    return np.frombuffer(x.tobytes(), x.dtype).reshape(x.shape)


ARRAY_FORMS = {
    "lists": lambda x: x.tolist(),
    "tuples": lambda x: tuple(map(tuple, x.astype(int).tolist())),
    "integers": lambda x: x.astype("int16"),
    "unsigned": lambda x: x.astype("uint8"),
    "fortran": np.asfortranarray,
    "strided": strided,
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "big-endian": lambda x: x.astype(">f8"),
    "matrix": lambda x: x.view(np.matrix),
    "nothing masked": np.ma.masked_invalid,
    "data frame": pd.DataFrame,
    "nullable frame": lambda x: pd.DataFrame(x).astype("Float64"),
}


@EVERY_FUNCTION
@pytest.mark.parametrize("engine", ["fused", "eager", "native"])
def test_every_form_of_array_gives_the_clean_answer(name, engine, tmp_path):
    def mapped(x):
        np.save(tmp_path / f"{x.size}.npy", x)
        return np.load(tmp_path / f"{x.size}.npy", mmap_mode="r")

    expected = outcome(name, A, B, engine=engine)
    for form in [*ARRAY_FORMS.values(), mapped]:
        a, b = form(A.copy()), form(B.copy())
        for _ in range(3):  # Later calls take the short path.
            assert_same(outcome(name, a, b, engine=engine), expected)
        assert (np.array(a, float) == A).all()
        assert (np.array(b, float) == B).all()
    assert_same(outcome(name, A, pd.Series(B[:, 0]), engine=engine), outcome(name, A, B[:, 0]))
    truths = np.eye(3, dtype=bool)
    assert_same(outcome(name, truths, B > 2, engine=engine), outcome(name, truths * 1.0, B > 2))


BATCH_FORMS = {
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "every other": lambda x: np.repeat(x, 2, 1)[:, ::2],
    "sliced": lambda x: np.concatenate([x, x], 1)[:, : x.shape[1]],
    "batch last": np.asfortranarray,
    "transposed": lambda x: x.mT.copy().mT,
}


@EVERY_FUNCTION
@pytest.mark.parametrize("engine", ["fused", "eager", "native"])
def test_every_layout_of_a_batch_gives_the_clean_answer(rng, name, engine):
    a, b = conditioned(rng, 3, 7, 3, 3, definite=True), normal(rng, 3, 7, 3, 2)
    expected = outcome(name, a, b, engine=engine)
    for form in BATCH_FORMS.values():
        assert_same(outcome(name, form(a), form(b), engine=engine), expected)
    repeated = [np.broadcast_to(x[:, :1], x.shape) for x in (a, b)]
    copies = [x.copy() for x in repeated]
    assert_same(outcome(name, *repeated, engine=engine), outcome(name, *copies, engine=engine))


TENSOR_FORMS = {
    "offset": lambda x: torch.cat([x, x])[len(x) :],
    "parameter": torch.nn.Parameter,
    "conjugated": lambda x: x.conj_physical().conj(),
    "adjoint": lambda x: x.mH.contiguous().resolve_conj().mH,
    "negated": lambda x: torch._neg_view(-x),
    "expanded": lambda x: x.expand(1, *x.shape)[0],
}


@EVERY_FUNCTION
@pytest.mark.parametrize("engine", ["fused", "eager", "native"])
@pytest.mark.sampled(2)
def test_every_form_of_tensor_gives_the_clean_answer(rng, name, engine):
    a = torch.from_numpy(conditioned(rng, 3, 3, dtype="complex128", definite=True))
    b = torch.from_numpy(normal(rng, 3, 2, dtype="complex128"))
    expected = outcome(name, a, b, engine=engine)
    for form, _ in product(TENSOR_FORMS.values(), range(3)):
        assert_same(outcome(name, form(a), form(b), engine=engine), expected)
    with torch.no_grad():
        for _ in range(3):
            assert_same(outcome(name, torch.nn.Parameter(a), b, engine=engine), expected)


BAD_OPERANDS = [
    (scipy.sparse.csr_array(A), TypeError, "sparse.*toarray"),
    (scipy.sparse.coo_matrix(A), TypeError, "sparse"),
    (torch.eye(3).to_sparse(), TypeError, "sparse.*to_dense"),
    (np.ma.masked_less(A, 2), ValueError, "masked.*filled"),
    ([[1, 2, 3], [4, 5], [6]], ValueError, "ragged"),
    (A.astype(str), TypeError, "strings"),
    (A.astype(object), TypeError, "object"),
    (None, TypeError, "object"),
    (A.astype("timedelta64[s]"), TypeError, "timedelta"),
    (2.0, ValueError, "too few axes"),
]
if np.finfo(np.longdouble).bits > 64:
    BAD_OPERANDS.append((A.astype(np.longdouble), TypeError, "extended precision.*float64"))


@EVERY_FUNCTION
def test_bad_operands_name_the_cause(name):
    for bad, error, cause in BAD_OPERANDS:
        with pytest.raises(error, match=cause):
            outcome(name, bad, B.tolist())
        if name in TAKE_B:
            with pytest.raises(error, match=cause):
                outcome(name, A.tolist(), bad)
    with pytest.raises(ValueError, match=r"too few axes.*\(3,\)"):
        outcome(name, A[0], B)
    with pytest.raises(ValueError, match=r"Unknown engine.*'fused'"):
        outcome(name, A, B, engine="quick")
    if name not in ("lstsq", "pinv", "matrix_rank", "qr", "qr_factor", "lu", "lu_factor"):
        with pytest.raises(ValueError, match=r"square.*\(3, 2\).*lstsq"):
            outcome(name, B, B)
    if name in TAKE_B or name.endswith("_factor"):
        with pytest.raises(ValueError, match=r"\(3, 3\).*\(2, 2\)"):
            outcome(name, A, B[:2])
        with pytest.raises(ValueError, match=r"\(2, 3, 3\).*\(4, 3, 2\)"):
            outcome(name, np.stack([A] * 2), np.stack([B] * 4))
        with pytest.raises(ValueError, match="vector=True"):
            outcome(name, np.stack([A] * 5), np.ones((5, 3)))
        with pytest.raises(TypeError, match=r"numpy.*torch"):
            outcome(name, A, torch.ones(3))
        with pytest.raises(TypeError, match=r"cpu.*meta"):
            outcome(name, torch.eye(3), torch.ones(3, device="meta"))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: xs.solve(A, B, method="svd"), "Unknown method.*'gram-schmidt'"),
        (lambda: xs.lu(A, method="givens"), "Unknown method.*'crout'"),
        (lambda: xs.solve(A, B, schedule="greedy"), "Givens"),
        (lambda: xs.qr(A, bandwidth=(1, 1)), "Givens"),
        (lambda: xs.qr(A, method="givens", schedule="quick"), "Unknown schedule"),
        (lambda: xs.qr(A, method="givens", bandwidth=(-1, 1)), "bandwidth"),
        (lambda: xs.qr(A, method="givens", bandwidth=1), "bandwidth"),
        (lambda: xs.qr(A, method="givens", pivot=True), "does not pivot"),
        (lambda: xs.qr(A, method="gram-schmidt", mode="complete"), "no complete"),
        (lambda: xs.qr(A, mode="raw"), "Unknown mode"),
        (lambda: xs.lstsq(A, B, pivot=False, rtol=1e-3), "only pivoting"),
        (lambda: xs.lstsq(A, B, method="givens", scale=False), "only pivoting"),
        (lambda: xs.pinv(A, rtol=-1), "rtol"),
        (lambda: xs.pinv(A, rtol=np.nan), "rtol"),
        (lambda: xs.det(A, method="gram-schmidt"), r"abs_det"),
        (lambda: xs.cholesky(A, upper="yes"), "True or False"),
        (lambda: xs.solve(A, B, method="givens", engine="native"), "LAPACK has no givens"),
        (lambda: xs.inv(np.eye(129), engine="fused"), 'too large.*engine="auto"'),
        (lambda: xs.givens_schedule(-1, 2), "at least 0"),
        (lambda: xs.set_num_threads(0), "at least 1"),
        (lambda: xs.get_backend("fortran"), "Unknown backend.*numpy"),
    ],
)
def test_senseless_arguments_are_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(
    ("first", "second"),
    [((), (5,)), ((5,), ()), ((2, 1), (5,)), ((1, 5), (3, 1)), ((2, 1, 3), (2, 4, 1)), ((0,), ())],
)
def test_batches_broadcast(on, rng, first, second):
    a, b = conditioned(rng, *first, 3, 3), normal(rng, *second, 3, 2)
    expected = np.linalg.solve(a, b)
    close(on.solve(a, b), expected)
    close(on.solve(a, b[..., 0], vector=True), expected[..., 0])
    close(on.lu_factor(a).solve(b), expected)
    fit = on.lstsq(a, b)
    close(fit.solution, expected)
    assert fit.residuals.shape == (*expected.shape[:-2], 2)
    assert fit.rank.tolist() == np.full(expected.shape[:-2], 3).tolist()


def test_b_is_a_vector_only_when_it_has_one_axis(on, rng):
    a, b = conditioned(rng, 3, 3, 3), normal(rng, 3, 3)
    close(on.solve(a, b), np.linalg.solve(a, b))
    close(on.solve(a, b[0]), np.linalg.solve(a, b[0]))


@pytest.mark.parametrize("k", [0, 64, 65, 1000])
def test_any_number_of_right_sides(on, rng, k):
    a, b = conditioned(rng, 2, 3, 3), normal(rng, 2, 3, k)
    close(on.solve(a, b), np.linalg.solve(a, b))
    close(on.solve_triangular(a, b), np.linalg.solve(np.triu(a), b))
    close(on.lstsq(a, b).solution, np.linalg.solve(a, b))


@pytest.mark.parametrize("shape", [(0, 0), (2, 0, 0), (0, 3, 3)])
def test_empty_squares(on, shape):
    a, batch = np.ones(shape), shape[:-2]
    assert on.det(a).tolist() == on.slogdet(a).sign.tolist() == np.ones(batch).tolist()
    for factors in (on.lu_factor(a), on.qr_factor(a), on.cholesky_factor(a)):
        assert factors.inv().shape == shape
        assert factors.info.shape == factors.rcond().shape == factors.det().shape == batch
    assert {x.shape for x in (*on.lu(a), *on.qr(a), on.cholesky(a), on.pinv(a))} == {shape}


@pytest.mark.parametrize(("m", "n"), [(3, 0), (0, 3), (0, 0)])
@pytest.mark.parametrize("method", ["householder", "givens", "gram-schmidt"])
def test_empty_rectangles(on, m, n, method):
    a = np.ones((m, n))
    fit = on.lstsq(a, np.ones(m), method=method)
    assert (fit.solution.tolist(), fit.residuals, fit.rank) == ([0] * n, m, 0)
    assert (on.pinv(a).shape, on.matrix_rank(a)) == ((n, m), 0)
    if method != "gram-schmidt":
        q, r = on.qr(a, mode="complete", method=method)
        assert (q.tolist(), r.shape) == (np.eye(m).tolist(), (m, n))


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize(
    ("first", "second", "result"),
    [
        ("float32", "float64", "float64"),
        ("float32", "int64", "float32"),
        ("bool", "float32", "float32"),
        ("complex64", "float64", "complex128"),
        ("float16", "float16", "float16"),
        ("float16", "int32", "float16"),
        ("float16", "float32", "float32"),
        ("float16", "complex64", "complex64"),
        ("float32", [1.0, 2.0], "float32"),
        ("float32", [1j, 2.0], "complex64"),
        ("int32", "int32", None),
    ],
)
def test_dtypes_promote(library, first, second, result):
    backend = xs.get_backend(library)
    b = backend.asarray([1, 2], second) if isinstance(second, str) else second
    x = backend.to_numpy(xs.solve(backend.asarray(np.eye(2), first), b))
    assert x.dtype == (result or {"numpy": "float64", "torch": "float32"}[library])
    assert x[1] == 2


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("engine", ["fused", "eager", "auto"])
@EVERY_FUNCTION
def test_half_precision_is_computed_in_single(name, dtype, engine):
    a, b = (torch.tensor(x, dtype=dtype) for x in (A, B))
    half, single = (
        getattr(xs, name)(*pair[: 1 + (name in TAKE_B)], engine=engine)
        for pair in ((a, b), (a.float(), b.float()))
    )
    if name.endswith("_factor"):
        assert torch.equal(half.solve(b.float()), single.solve(b.float()))
        half, single = (half.solve(b), half.inv()), (single.solve(b), single.inv())
    for x, y in zip(*(r if isinstance(r, tuple) else [r] for r in (half, single)), strict=True):
        assert x.dtype == (dtype if y.is_floating_point() else y.dtype)
        assert torch.equal(x, y.to(x.dtype))


def test_the_error_counts_locates_and_advises(on):
    a = np.tile(np.eye(2), (100, 1, 1))
    a[17, 0], a[96, 1] = 0, 0
    message = r"2 of 100 matrices are singular.*17, 96\)\.\n.*check=False.*lstsq"
    for _ in range(3):
        on.solve(np.tile(np.eye(2), (100, 1, 1)), np.ones(2))
        with pytest.raises(xs.SingularMatrixError, match=message) as caught:
            on.solve(a, np.ones(2))
    info = on.numpy(caught.value.info)
    assert (info.dtype, info.shape, info[17], info[96], info.sum()) == (np.int32, (100,), 1, 2, 3)
    with pytest.raises(xs.NotPositiveDefiniteError, match=r"\(1, 7\), \(9, 6\)"):
        on.cholesky(a.reshape(10, 10, 2, 2))


def test_errors_are_numpys_and_pickle():
    with pytest.raises(np.linalg.LinAlgError, match="step 1") as caught:
        xs.inv([[0]])
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), copy.info, str(copy)) == (xs.SingularMatrixError, 1, str(caught.value))


def test_a_triangular_solve_in_place_leaves_b_whole_if_it_raises(on):
    a, b = np.stack([A, A]), on.array(np.stack([B, B]))
    a[1, 2, 2] = 0
    with pytest.raises(xs.SingularMatrixError):
        xs.solve_triangular(on.array(a), b, out=b, engine=on.engine)
    assert (on.numpy(b) == B).all()
    assert xs.solve_triangular(on.array(A), b, out=b, engine=on.engine) is b
    close(on.numpy(b)[1], np.linalg.solve(np.triu(A), B))


def test_an_unsuitable_out_is_refused():
    for out, cause in [
        (B[:2].copy(), "shape"),
        (B.astype("f"), "dtype"),
        (read_only(B), "read-only"),
    ]:
        with pytest.raises(ValueError, match=cause):
            xs.solve_triangular(A, B, out=out)
    with pytest.raises(TypeError, match="array"):
        xs.solve_triangular(A, B, out=B.tolist())
