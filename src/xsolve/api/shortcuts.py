"""The short path: a call like an earlier one skips the checks and the choice of engine."""

import operator
from collections.abc import Callable, Hashable, Sequence

from xsolve.algorithms.arrays import Array
from xsolve.algorithms.problems import Results
from xsolve.engines import choice, dispatch, native
from xsolve.engines.fused import HostCall, Report
from xsolve.engines.probe import DeviceFailure

from .errors import raise_on_failure
from .requests import Request

_MOST_KNOWN = 256

Shortcut = Callable[[Sequence[Array], bool], Results | None]
"""From operands and `check` to results. None sends the call the long way, which also raises."""

known: dict[Hashable, Shortcut] = {}


def remember(
    key: Hashable, request: Request, operands: Sequence[Array], engine: str, results: Results
) -> None:
    """Keep what a call has settled, if its operands needed no conversion."""
    backend, task, prepared = request[:3]
    if request.dtype != task.dtype or task.sourced:
        return
    if any(x.dtype != y.dtype for x, y in zip(operands, prepared, strict=True)):
        return
    chosen = choice.choose(backend, task, prepared, engine).engine
    one_kernel = dispatch.is_one_kernel(task, prepared) and not task.operation.finish
    if len(known) >= _MOST_KNOWN:
        known.clear()
    if chosen == "fused" and backend.memory == "host" and one_kernel:
        known[key] = _to_kernel(HostCall(backend, task, prepared), results)
    elif chosen != "eager":
        known[key] = _to_engine(request, operands, chosen, len(results))


def _to_kernel(call: HostCall, example: Results) -> Shortcut:
    # Axes of length 1 take no memory, so results are allocated in their final shape.
    allocators = call.allocators([tuple(x.shape) for x in example])
    launch, pointer, no_status = call.launch, call.backend.pointer, [0] * call.status

    def shortcut(operands: Sequence[Array], check: bool) -> Results | None:
        results = tuple(map(operator.call, allocators))
        arrays = *operands, *results
        pointers = list(map(pointer, arrays))
        if 0 in pointers or (launch(pointers + no_status, arrays) and check):
            return None
        return results

    return shortcut


def _to_engine(request: Request, example: Sequence[Array], chosen: str, count: int) -> Shortcut:
    backend, task, prepared = request[:3]
    shapes = [None if x.ndim == y.ndim else y.shape for x, y in zip(example, prepared, strict=True)]
    indices = request.indices()[:count]
    batch, *others = {tuple(x.shape[:-2]) for x in prepared}
    drive = None if others or chosen != "native" else native.driver(backend, task, batch, indices)

    def shortcut(operands: Sequence[Array], check: bool) -> Results | None:
        if any(shapes):
            pairs = zip(operands, shapes, strict=True)
            operands = [x.reshape(shape) if shape else x for x, shape in pairs]
        if drive and (results := drive(operands)):
            return results
        report = Report.ON_FAILURE if check else Report.NEVER
        try:
            results = dispatch.run_on(chosen, backend, task, operands, report)
        except DeviceFailure:
            known.clear()
            return None
        if check:
            raise_on_failure(backend, task, results[-1])
        return tuple([x[index] if index else x for x, index in zip(results, indices, strict=False)])

    return shortcut
