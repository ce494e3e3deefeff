"""The operations that engines run: each one's program, results and derivatives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from xsolve.algorithms import determinant, gradients, members, problems, smooth
from xsolve.algorithms.arrays import Array, Namespace
from xsolve.algorithms.problems import Results
from xsolve.algorithms.schedules import rotation_count
from xsolve.algorithms.setting import Options, Routines, Setting
from xsolve.algorithms.smooth import Point

Kind = tuple[str, int, int]
"""A result: "same" as the operands, their "real" type, an "index" or a "code"; rows; columns."""

_CODE: Kind = ("code", 1, 1)
_NUMBER: Kind = ("same", 1, 1)
_REAL: Kind = ("real", 1, 1)


class Size(NamedTuple):
    """An m×n matrix with k right-hand sides."""

    m: int
    n: int
    k: int

    @property
    def steps(self) -> int:
        return min(self.m, self.n)


class Operation(NamedTuple):
    program: Callable[..., Results]
    results: Callable[[Options, Size], list[Kind]]
    smooth: Callable[[Setting, Point], Results] | None = None
    rule: Callable[[Setting, Results, Results, Results], Results] | None = None
    status: bool = False
    """Whether the last result is `info`."""
    right_side: bool = False
    """Whether the last operand is a right-hand side, whose columns are independent."""
    stored: bool = False
    """Whether the operands begin with stored factors, not with the matrix."""
    finish: Callable[..., Results] | None = None
    """A last step that kernels leave to the array library."""
    light: bool = False
    """Whether it only rearranges, so that it is not worth compiling."""


def _solution(options: Options, size: Size) -> list[Kind]:
    return [("same", size.m if options.adjoint else size.n, size.k), _CODE]


def _inverse(options: Options, size: Size) -> list[Kind]:
    return [("same", size.n, size.m), _CODE]


def _qr(options: Options, size: Size) -> list[Kind]:
    columns = size.m if options.complete else size.steps
    return [("same", size.m, columns), ("same", columns, size.n), ("index", size.n, 1)]


def _fit(options: Options, size: Size) -> list[Kind]:
    return [("same", size.n, size.k), ("real", 1, size.k), ("index", 1, 1), _CODE]


def _parts(options: Options, size: Size) -> list[Kind]:
    """In the order of the fields in `algorithms.factorizations`."""
    (m, n, _), steps = size, size.steps
    square, perm = ("same", n, n), ("index", n, 1)
    if options.method == "givens":
        rotations = ("same", rotation_count(m, n, options.bandwidth), 1)
        return [_REAL, _CODE, perm, ("same", steps, n), rotations, rotations, _CODE]
    own = {
        "cholesky": [square],
        "householder": [perm, ("same", m, n), ("same", steps, 1), _NUMBER],
        "gram-schmidt": [perm, ("same", steps, n), ("same", m, steps)],
    }
    return [_REAL, _CODE, *own.get(options.method, [square, perm, _NUMBER]), _CODE]


def _applied(options: Options, size: Size) -> list[Kind]:
    reduced = options.adjoint and options.method == "gram-schmidt"
    return [("same", size.steps if reduced else size.m, size.k)]


def _always(*kinds: Kind) -> Callable[[Options, Size], list[Kind]]:
    return lambda options, size: list(kinds)


def _matrix(rows: str, columns: str | None) -> Callable[[Options, Size], list[Kind]]:
    return lambda _, size: [("same", getattr(size, rows), getattr(size, columns) if columns else 1)]


def _named(name: str, results: Callable[[Options, Size], list[Kind]], **traits: Any) -> Operation:
    """The operation whose program, smooth form and rule all bear this name."""
    program = getattr(members if traits.get("stored") else problems, name)
    traits.setdefault("rule", getattr(gradients, name, None))
    return Operation(program, results, getattr(smooth, name, None), **traits)


_SYSTEM: dict[str, Any] = {"status": True, "right_side": True}
_STORED: dict[str, Any] = {"stored": True}
_VIEW: dict[str, Any] = {"stored": True, "light": True}

OPERATIONS = {
    "solve": _named("solve", _solution, **_SYSTEM),
    "solve_triangular": _named("solve_triangular", _solution, **_SYSTEM),
    "lstsq": _named("lstsq", _fit, **_SYSTEM),
    "inv": _named("inv", _inverse, status=True),
    "pinv": _named("pinv", _inverse, status=True),
    "cholesky": _named("cholesky", _inverse, status=True),
    "det": _named("det", _always(_NUMBER)),
    "slogdet": _named("slogdet", _always(_NUMBER, _REAL), finish=determinant.logarithm),
    "matrix_rank": _named("matrix_rank", _always(("index", 1, 1))),
    "lu": _named("lu", lambda _, size: [("same", size.n, size.n)] * 3 + [_CODE], status=True),
    "qr": _named("qr", _qr),
    "factor": _named("factor", _parts, status=True),
    ".solve": _named("solve", _solution, rule=gradients.factored_solve, **_SYSTEM, **_STORED),
    ".apply_q": _named("apply_q", _applied, right_side=True, **_STORED),
    ".inv": _named("inv", _inverse, status=True, **_STORED),
    ".det": _named("det", _always(_NUMBER), **_STORED),
    ".abs_det": _named("abs_det", _always(_REAL), **_STORED),
    ".slogdet": _named("slogdet", _always(_NUMBER, _REAL), finish=determinant.logarithm, **_STORED),
    ".rcond": _named("rcond", _always(_REAL), **_STORED),
    ".q": _named("q", _matrix("m", "steps"), **_STORED),
    ".r": _named("r", _matrix("steps", "n"), **_VIEW),
    ".lower": _named("lower", _matrix("n", "n"), **_VIEW),
    ".upper": _named("upper", _matrix("n", "n"), **_VIEW),
    ".packed": _named("packed", _matrix("m", "n"), **_VIEW),
    ".info": _named("info", _always(_CODE), **_VIEW),
    ".perm": _named("perm", lambda _, size: [("index", size.n, 1)], **_VIEW),
    ".tau": _named("tau", _matrix("steps", None), **_VIEW),
}


class Task(NamedTuple):
    """An operation with all but its operands and its batch settled.

    Operands are the matrix or its stored parts; then any right-hand side; then, if `sourced`, the
    matrix that the parts came from, which only derivatives look at. A `pullback` takes the
    operation's operands, results and cotangents, and gives the gradients.
    """

    name: str
    options: Options
    size: Size
    dtype: str
    sourced: bool = False
    pullback: bool = False

    @property
    def operation(self) -> Operation:
        return OPERATIONS[self.name]

    @property
    def status(self) -> bool:
        return self.operation.status and not self.pullback

    @property
    def columnwise(self) -> bool:
        """Whether its results are those of the last operand's columns, side by side."""
        return self.operation.right_side and not self.pullback

    @property
    def real_dtype(self) -> str:
        return {"complex64": "float32", "complex128": "float64"}.get(self.dtype, self.dtype)

    def with_columns(self, k: int) -> "Task":
        return self._replace(size=self.size._replace(k=k))

    def kinds(self) -> list[Kind]:
        kinds = self.operation.results(self.options, self.size)
        if not self.pullback:
            return kinds
        matrix: Kind = ("same", self.size.m, self.size.n)
        if not self.operation.right_side:
            return [matrix]
        right: Kind = ("same", self.size.n if self.options.adjoint else self.size.m, self.size.k)
        return [right, matrix] if self.operation.stored else [matrix, right]

    def dtypes(self, index: str) -> list[str]:
        names = {"same": self.dtype, "real": self.real_dtype, "index": index, "code": "int32"}
        return [names[kind] for kind, _, _ in self.kinds()]

    def failed(self, xp: Namespace, results: Sequence[Array]) -> Array:
        """Which matrices have no results to differentiate."""
        if self.operation.status:
            return results[-1] != 0
        if self.name.endswith(("slogdet", "rcond")):
            return (results[0] == 0) | (results[0] != results[0])
        last = results[1 if self.name == "qr" else 0]
        return xp.any(xp.any(last != last, axis=-1, keepdims=True), axis=-2, keepdims=True)

    def evaluate(self, xp: Namespace, routines: Routines, *operands: Array) -> Results:
        """Run the program, up to its `finish`."""
        operation, setting = self.operation, Setting(xp, routines, self.options)
        if not self.pullback:
            return operation.program(setting, *operands)
        assert operation.rule is not None
        kinds = operation.results(self.options, self.size)
        split = len(operands) - sum(kind in ("same", "real") for kind, _, _ in kinds)
        first = split - len(kinds)
        results = operands[first:split]
        failed = self.failed(xp, results)
        found = operation.rule(setting, operands[:first], results, operands[split:])
        return tuple(xp.where(failed, 0, gradient) for gradient in found)

    def finished(self, xp: Namespace, results: Results) -> Results:
        finish = self.operation.finish
        return finish(xp, *results) if finish and not self.pullback else results
