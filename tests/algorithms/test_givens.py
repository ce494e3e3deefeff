"""Schedules, and what running a stage as one update buys."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import xsolve as xs
from launching import request_for
from matrices import QR_METHODS, close, normal

KINDS = ["sequential", "wavefront", "greedy"]
sizes = st.integers(0, 14)
bands = st.none() | st.tuples(sizes, sizes)


@pytest.mark.parametrize(
    ("m", "n", "rotations", "wavefront", "greedy"),
    [(4, 4, 6, 5, 4), (8, 8, 28, 13, 11), (64, 64, 2016, 125, 118), (15, 6, 69, 19, 14),
     (1024, 8, 8156, 1030, 30)],
)  # fmt: skip
def test_stage_counts(m, n, rotations, wavefront, greedy):
    for kind, stages in zip(KINDS, (rotations, wavefront, greedy), strict=True):
        schedule = xs.givens_schedule(m, n, kind=kind)
        assert (len(schedule), sum(map(len, schedule))) == (stages, rotations)


@pytest.mark.parametrize("kind", KINDS)
def test_a_hessenberg_matrix_takes_one_rotation_for_each_column_but_the_last(kind):
    assert sum(map(len, xs.givens_schedule(30, 30, kind=kind, bandwidth=(1, 29)))) == 29


def in_band(m, n, bandwidth):
    lower, upper = bandwidth or (m, n)
    return np.tri(m, n, upper, dtype=bool) & ~np.tri(m, n, -lower - 1, dtype=bool)


@given(st.integers(0, 40), sizes, st.sampled_from(KINDS), bands)
def test_a_schedule_zeroes_each_entry_once_and_for_good(m, n, kind, bandwidth):
    filled, zeroed = in_band(m, n, bandwidth), []
    wanted = sorted(map(tuple, np.argwhere(np.tril(filled, -1))))
    for stage in xs.givens_schedule(m, n, kind=kind, bandwidth=bandwidth):
        rows = [row for keep, zero, _ in stage for row in (keep, zero)]
        assert len(set(rows)) == len(rows) == 2 * len(stage) > 0
        assert stage[-1] == list(stage)[-1]
        for keep, zero, column in stage:
            filled[keep] = filled[zero] = filled[keep] | filled[zero]
            assert not filled[zero, :column].any()
            filled[zero, column] = False
            zeroed.append((zero, column))
    assert sorted(zeroed) == wanted
    assert not np.tril(filled, -1).any()


@given(st.integers(1, 14), st.integers(1, 14), bands)
def test_wavefront_gives_the_sequential_angles(m, n, bandwidth):
    a = normal(np.random.default_rng(0), m, n)
    options = {"method": "givens", "bandwidth": bandwidth, "engine": "eager"}
    first, second = (xs.qr_factor(a, schedule=kind, **options).packed for kind in KINDS[:2])
    np.testing.assert_array_equal(first, second)


@given(st.integers(1, 14), st.integers(1, 14), st.sampled_from(KINDS), bands)
def test_any_schedule_factors_any_band(m, n, kind, bandwidth):
    a, band = (
        normal(np.random.default_rng(0), 2, m, n, dtype="complex128"),
        in_band(m, n, bandwidth),
    )
    options = {"schedule": kind, "bandwidth": bandwidth, "engine": "eager", "mode": "complete"}
    q, r = xs.qr(np.where(band, a, np.nan), method="givens", **options)
    close(q @ r, a * band)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "bandwidth"), [(4, (1, 1)), (12, (2, 3)), (9, None)])
@pytest.mark.without("native")
@pytest.mark.sampled(2)
def test_entries_outside_the_band_count_as_zero(on, rng, kind, n, bandwidth):
    a, band = normal(rng, 5, n, n) + 5 * np.eye(n), in_band(n, n, bandwidth)
    b, options = normal(rng, 5, n, 1), {"schedule": kind, "bandwidth": bandwidth}
    x = on.solve(np.where(band, a, np.nan), b, method="givens", **options)
    close(x, np.linalg.solve(a * band, b))


@pytest.mark.without("native")
def test_a_wide_band_is_transposed_with_its_matrix(on, rng):
    a, b = normal(rng, 4, 3, 5), normal(rng, 4, 3, 1)
    x = on.lstsq(a, b, method="givens", bandwidth=(0, 2)).solution
    close(x, np.linalg.pinv(a * in_band(3, 5, (0, 2))) @ b, 3000)


class Tally(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.count = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.count["operations"] += 1
        if not function.is_view and hasattr(result, "numel"):
            self.count["entries"] += result.numel()
        return result


def tally(batch, m, n, **options):
    """The array operations of the eager engine itself, which a mode would see as one."""

    from xsolve.engines import eager

    a = xs.get_backend("torch").asarray(np.ones((batch, m, n)))
    backend, task, operands = request_for(xs.qr_factor, a, method="givens", **options)[:3]
    with Tally() as mode:
        eager.run(backend, task, operands)
    return mode.count


def test_array_operations_grow_with_stages_not_with_rotations_or_the_batch():
    assert tally(1, 16, 16)["operations"] == tally(300, 16, 16)["operations"]
    shapes = [
        (16, 16, "greedy"),
        (1024, 8, "greedy"),
        (32, 32, "wavefront"),
        (12, 12, "sequential"),
    ]
    for m, n, kind in shapes:  # From 1 to 272 rotations in a stage.
        stages = len(xs.givens_schedule(m, n, kind=kind))
        assert 40 < tally(1, m, n, schedule=kind)["operations"] / stages < 110


def test_the_work_on_a_hessenberg_matrix_is_quadratic():
    small, large = (tally(1, n, n, bandwidth=(1, n))["entries"] for n in (100, 200))
    assert large / small < 4.2


@pytest.mark.parametrize("method", QR_METHODS)
@pytest.mark.parametrize("engine", ["eager", "auto"])
@pytest.mark.sampled(2)
def test_a_tall_problem_never_builds_a_square_of_its_height(rng, method, engine):
    a, x = normal(rng, 8000, 6), normal(rng, 6)
    b = a @ x
    xs.lstsq(a[:70], b[:70])
    tracemalloc.start()
    solution = xs.lstsq(a, b, method=method, engine=engine).solution
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    close(solution, x)
    assert peak < 30 * a.nbytes


def test_a_schedule_far_beyond_real_use_is_refused():
    with pytest.raises(ValueError, match=r"limits are.*householder"):
        xs.givens_schedule(10**6, 10**6)
    with pytest.raises(ValueError, match="limits are"):
        xs.qr(np.broadcast_to(1.0, (20_000, 20_000)), method="givens")
    assert sum(map(len, xs.givens_schedule(100_000, 20))) == 1_999_790
