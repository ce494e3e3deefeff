"""The ways in which operations run, each beside its thresholds. These are all that `auto` knows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from xsolve.algorithms.methods.base import GENERAL, Factorization
from xsolve.algorithms.vocabulary.arrays import Array, Results
from xsolve.operation import Job, Path, Plan, Report, Task, Way
from xsolve_backends import get_backend
from xsolve_backends.base import CudaBackend
from xsolve_backends.protocols import Paths

from . import dispatch, eager, fused, gpu, host, native, probe, staged
from .around import Around
from .batches import shared_axes
from .choice import breakdown, choose

Program = Callable[..., Results]
Crossovers = tuple[tuple[int, int], ...]


def _guarded(job: Job, kind: str, plan: Plan, make: Callable[[Job], Plan]) -> Plan:
    """On a GPU each kind is tried before it is trusted, by the plan that it makes for a trial."""

    def trial(task: Task, operands: Sequence[Array]) -> Results:
        return make(Job.of(job.backend, task, operands, job.engine))(operands, Report.ALWAYS)

    if not job.on_gpu:
        return plan
    last = job.task.operation.ways[-1]
    fallback = last.plan(job._replace(engine="eager")) if job.engine == "auto" else None
    return probe.Guarded(job.backend, kind, trial, plan, fallback)


def _native(job: Job) -> Plan:
    return native.NativeCall(*job[:3])


def _by_the_host(job: Job, on_device: Plan) -> Plan:
    backend, task = job[:2]
    assert isinstance(backend, CudaBackend)

    def plan(operands: Sequence[Array], report: Report) -> Results:
        if backend.capturing():
            return on_device(operands, report)
        given = list(map(backend.to_numpy, operands))
        return tuple(map(backend.asarray, dispatch.run(get_backend("numpy"), task, given, "auto")))

    return plan


def _has_lapack(job: Job) -> bool:
    return any(isinstance(x, Lapack) and not x.refusal(job) for x in job.task.operation.ways)


def _is_batched(job: Job) -> bool:
    return job.task.method is None or job.task.method.kind.is_batched_by_vendors


def is_looped_over(job: Job) -> bool:
    """Whether a GPU's vendor would take longer over the batch than we over the columns."""
    is_batched = _is_batched(job) or job.size.m <= getattr(
        job.backend.vendor, "most_batched_rows", 0
    )
    return job.on_gpu and not is_batched and job.matrices > job.size.steps


@dataclass
class Kernel(Way):
    """The whole program, compiled."""

    factored: Program | None = None
    """The same by way of stored factors, for right-hand sides that share their matrices."""
    by_columns: Program | None = None
    """The same as a solve with many right-hand sides, which a warp takes one by one."""
    is_alone: bool = False
    """Whether the later ways are too slow to choose."""

    engine, takes_shared = "fused", True
    ALWAYS = 16
    """Square matrices up to this size: so few shapes that compiling each one pays."""
    CROSSOVERS: ClassVar[Crossovers] = ((32, 4), (128, 8), (fused.MOST_LENGTH, 16))
    """The longer side up to, and the fewest matrices from which a CPU kernel beats LAPACK."""
    SQUARE_CROSSOVERS: ClassVar[Crossovers] = ((48, 2), (64, 3))
    """Likewise, where shapes are few enough to compile for as soon as that is faster."""
    SOLVE_CROSSOVERS: ClassVar[Crossovers] = ((64, 2),)
    GPU_CROSSOVERS = ((16, 64), (32, 256), (gpu.MOST_STEPS, 1024))
    """The shorter side up to, and the fewest problems for a kernel with scratch memory. Not
    measured: a thread is taken to need 1, 6 and 40 ms, against 25 µs a matrix for the vendor's QR.
    """
    FEWEST_BUSY = 2048
    """Threads. In blocks of one warp, fewer would leave most processors of a large GPU idle."""
    LONGEST_ON_GPU, FEWEST_LONG = 100_000, 32
    """A thread takes a step in about a microsecond, and the host in a thirtieth of that."""
    MANY_COLUMNS, LARGEST_WIDE = 256, 64
    """So many right-hand sides for each matrix repay a kernel, for matrices up to that size."""
    FEW_MATRICES = 8

    def refusal(self, job: Job) -> str | None:
        if not job.backend.runs_kernels:
            return (
                f"it cannot reach the memory of {job.backend.name} arrays on {job.backend.device}"
            )
        return self.too_large(job) or (gpu.too_many_operands(job) if job.on_gpu else None)

    def _by_parts(self, job: Job) -> Program | None:
        """On a GPU: where one kernel would factor a matrix many times, or only parts fit a warp."""
        method, kind = job.task.method, gpu.kind_of(job)
        if kind == "registers" or not (method and method.kind.is_row_wise):
            return None
        is_wide = (
            job.size.k > 1 if kind == "rows" else host.is_wide(job.task, job.slots, job.problems)
        )
        if self.factored and (is_wide or shared_axes(job.task, job.operands)):
            return self.factored
        is_split = kind == "scratch" and gpu.suits_rows(job) and not method.kind.is_hermitian
        return self.factored or self.by_columns if is_split else None

    def kind(self, job: Job) -> str:
        return "rows" if self._by_parts(job) and gpu.suits_rows(job) else gpu.kind_of(job)

    def _is_long(self, job: Job) -> bool:
        is_few = job.problems * max(1, job.size.k) < self.FEWEST_LONG
        return (
            job.on_gpu and job.engine == "auto" and is_few and job.size.length > self.LONGEST_ON_GPU
        )

    def too_large(self, job: Job) -> str | None:
        return (gpu.too_large if job.on_gpu else fused.too_large)(job.task, job.slots)

    def objection(self, job: Job) -> str | None:
        if not job.on_gpu:
            # XLA takes longer to compile the eager engine's steps than we a kernel.
            return None if job.backend.xla and not _has_lapack(job) else self.on_host(job)
        # One launch beats several, so a kernel without scratch memory is always taken.
        if breakdown(job.backend, "fused") or self.kind(job) in ("registers", "rows"):
            return None
        m, n = job.size[:2]
        why = self.beyond_registers(job)
        return why and f"this {m}×{n} problem does not fit in the registers of a GPU thread, {why}"

    def beyond_registers(self, job: Job) -> str | None:
        if _has_lapack(job) and _is_batched(job):
            return "and the vendor has a batched routine"
        fewest = next(count for side, count in self.GPU_CROSSOVERS if job.size.steps <= side)
        if _has_lapack(job) and not is_looped_over(job) and job.matrices > job.size.steps:
            fewest = self.FEWEST_BUSY
        if job.problems < fewest:
            return f"and fewer than {fewest} of them would leave a GPU idle"
        if not job.size.length and gpu.most_threads(job) < min(job.problems, self.FEWEST_BUSY):
            return "and so few have room in scratch memory that they would leave a GPU idle"
        return None

    def on_host(self, job: Job) -> str | None:
        (m, n, k, *_), method = job.size, job.task.method
        if m == n <= self.ALWAYS or self.is_alone:
            return None
        if method and min(m, n) > method.kind.most_compiled:
            return "stages are the faster for a matrix so large"
        if k * job.problems >= self.MANY_COLUMNS * job.matrices:
            is_small = max(m, n) <= self.LARGEST_WIDE
            return None if is_small else "each matrix has many right-hand sides"
        crossovers = self.SOLVE_CROSSOVERS * (k == 1) + self.SQUARE_CROSSOVERS if m == n else ()
        crossovers += self.CROSSOVERS
        fewest = next(count for side, count in crossovers if max(m, n) <= side)
        if job.matrices < fewest:
            return f"{m}×{n} matrices are compiled for only in batches of {fewest} or more"
        return None

    def reason(self, job: Job) -> str | None:
        m, n = job.size[:2]
        if self._is_long(job):
            return "a few series so long are copied to the host, and their results back"
        return f"{m}×{n} matrices are small enough to compile" if job.engine == "auto" else None

    def plan(self, job: Job) -> Plan:
        if job.on_gpu:
            if program := self._by_parts(job):
                return dispatch.by_calls(job._replace(engine="fused"), program)
            make = partial(gpu.plan, kind=self.kind(job))
            plan = _guarded(job, self.kind(job), make(job), make)
            return _by_the_host(job, plan) if self._is_long(job) else plan
        is_wide = host.is_wide(job.task, job.slots, job.problems)
        if not (self.factored and (is_wide or shared_axes(job.task, job.operands))):
            return host.call_for(job.backend)(*job[:3])
        # Lanes that share a matrix would all factor it. Many such matrices are factored first.
        if job.matrices < self.FEW_MATRICES and (is_wide or job.problems >= host.MANY_PROBLEMS):
            return host.call_for(job.backend)(*job[:3], self.factored)
        return dispatch.by_calls(job._replace(engine="fused"), self.factored)


class Rearrangement(Kernel):
    """For a result that is only rearranged from stored factors."""

    is_optional = True
    FEWEST = 256

    def on_host(self, job: Job) -> str | None:
        is_few = job.matrices < self.FEWEST
        return "the result is only rearranged from stored factors" if is_few else None

    def beyond_registers(self, job: Job) -> str:
        return "and is only rearranged from stored factors"


@dataclass
class Scan(Kernel):
    """For a band: one kernel for any length. The job's size is that of the window."""

    in_halves: Program | None = None
    """The same by two operations. A CPU kernel finds what its lanes share by itself."""

    LONGEST_ALONE, WIDEST_ALONE, FEW = 100_000, 64, 8

    def too_large(self, job: Job) -> str | None:
        return fused.too_wide(job.task, job.slots)

    def _by_parts(self, job: Job) -> Program | None:
        is_wide = host.is_wide(job.task, job.slots, job.problems)
        is_shared = is_wide or shared_axes(job.task, job.operands)
        return self.in_halves if is_shared and not self._is_long(job) else None

    def objection(self, job: Job) -> str | None:
        (m, n, _, _, length), problems = job.size, job.problems * job.size.k
        if job.on_gpu or self.is_alone or not _has_lapack(job):
            return None
        if fused.lanes_for(job.task, job.slots, problems) == 1 and length > self.LONGEST_ALONE:
            return "LAPACK is the faster on a few long bands"
        if m * n > self.WIDEST_ALONE and problems < self.FEW:
            return "LAPACK is the faster on a few wide bands"
        return None

    def reason(self, job: Job) -> str | None:
        if self._is_long(job):
            return super().reason(job)
        return "the band is narrow enough to compile, for any number of rows"


class Jacobi(Kernel):
    """For eigenvalues and singular values. It does more arithmetic than LAPACK, but in lanes."""

    ALWAYS, CROSSOVERS, SQUARE_CROSSOVERS = 6, ((12, 4), (fused.MOST_LENGTH, 8)), ()
    LARGEST, LARGEST_COMPLEX = 24, 12
    """Up to these, a round of rotations is short enough to unroll."""

    def on_host(self, job: Job) -> str | None:
        if job.size.steps > (self.LARGEST_COMPLEX if job.slots[0].components > 1 else self.LARGEST):
            return "LAPACK is the faster for a matrix so large"
        return super().on_host(job)


class Stages(Way):
    """For methods that LAPACK lacks, on matrices too large for one kernel. See `staged`."""

    engine = "fused"

    def engine_for(self, job: Job) -> str | None:
        method, backend = job.task.method, job.backend
        has_stages = method and backend.memory and method.kind.has_stages(method, job.on_gpu)
        is_broken = breakdown(backend, "fused") or probe.verdicts.get((backend, "stages"))
        return "fused" if has_stages and not is_broken else None

    def reason(self, job: Job) -> str:
        return "in compiled stages, not as one kernel"

    def plan(self, job: Job) -> Plan:
        call = staged.StagedCall(job.backend, job.task)
        plan = _guarded(job, "native", call, _native) if call.has_vendor else call
        return _guarded(job, "stages", plan, lambda trial: staged.StagedCall(*trial[:2]))


@dataclass
class Lapack(Way):
    """The program, with its building blocks from the library. See `native`."""

    path: Callable[[Paths, Job], Path | None] | None = None
    """Finds a shorter one for ordinary matrices."""
    by: type[Factorization] | None = None
    """The method that `path` stands for, if only one."""
    factored: Program | None = None
    """The same by way of stored factors. Large ones are worth keeping for the backward pass."""
    around: Callable[[Around, Job], Plan | None] | None = None
    """Finds the vendor's one call for it on a GPU."""

    engine = "native"

    def refusal(self, job: Job) -> str | None:
        vendor, method = job.backend.vendor, job.task.method
        if vendor is None:
            return f"{job.backend.name} has no LAPACK for xsolve to call on {job.backend.device}"
        if job.size.length and not vendor.paths:
            return "the library has no banded solver"
        return method and method.kind.lapack_lacks(method, vendor.pivots_columns)

    def objection(self, job: Job) -> str | None:
        if job.backend.is_meta:
            return "the arrays hold no values"
        return "the vendor's QR loops over the batch" if is_looped_over(job) else None

    def plan(self, job: Job) -> Plan:
        paths, method = job.backend.vendor and job.backend.vendor.paths, job.task.method
        is_for = self.by is None or (method and method.kind is self.by)
        path = self.path(paths, job) if self.path and paths and is_for else None
        plan = _guarded(job, "native", native.NativeCall(*job[:3], path), _native)
        return self._around(job, plan)

    def _around(self, job: Job, general: Plan) -> Plan:
        backend, vendor = job.backend, job.backend.vendor
        is_broken = job.on_gpu and (
            breakdown(backend, "fused") or probe.verdicts.get((backend, "around"))
        )
        if is_broken or not (self.around and vendor and vendor.whole and job.is_concrete):
            return general
        calls = Around(backend, vendor.whole)
        if not (own := self.around(calls, job)):
            return general
        guarded = _guarded(job, "around", own, lambda trial: calls.solve)

        def plan(operands: Sequence[Array], report: Report) -> Results:
            return (guarded if backend.may_call_vendor() else general)(operands, report)

        return plan

    def in_parts(self, job: Job) -> Program | None:
        is_recorded = self.factored and job.is_concrete and job.backend.records(job.operands)
        return self.factored if is_recorded and choose(job).way is self else None


class Eager(Way):
    """The program, one array operation at a time. It takes anything, and so comes last."""

    engine = "eager"

    def plan(self, job: Job) -> Plan:
        backend, task = job[:2]
        return lambda operands, report: eager.run(backend, task, operands)


class Replay(Way):
    """In its place, for a program that calls other operations. Shared operands stay small."""

    engine = "eager"

    def reason(self, job: Job) -> str | None:
        return "each solver inside has its own best engine" if job.engine == "auto" else None

    def plan(self, job: Job) -> Plan:
        backend, task, routines = job.backend, job.task, dispatch.calling(job.backend, job.engine)
        return lambda operands, report: eager.run(
            backend, task, operands, routines, is_spread=False
        )


REARRANGING = Rearrangement(), Eager()
JACOBI = Jacobi(), Lapack(), Eager()


def by_lu(calls: Around, job: Job) -> Plan | None:
    return calls.solve if job.task.options == GENERAL else None


def dense(
    path: Callable[[Paths, Job], Path | None] | None = None,
    by: type[Factorization] | None = None,
    factored: Program | None = None,
    around: Callable[[Around, Job], Plan | None] | None = None,
    by_columns: Program | None = None,
) -> tuple[Way, ...]:
    """The ways of an operation that factors a matrix, or uses its factors."""
    return Kernel(factored, by_columns), Stages(), Lapack(path, by, factored, around), Eager()
