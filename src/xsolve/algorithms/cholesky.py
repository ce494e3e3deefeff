"""Cholesky decomposition, A = L Lᴴ, of a Hermitian positive-definite matrix.

    Lⱼⱼ = √(Aⱼⱼ − Σ_{k<j} |Lⱼₖ|²)        Lᵢⱼ = (Aᵢⱼ − Σ_{k<j} Lᵢₖ conj(Lⱼₖ)) / Lⱼⱼ   for i > j

It needs no pivoting: ‖L Lᴴ − A‖ is about n·eps·‖A‖.
"""

from .vocabulary.arithmetic import divide, inner
from .vocabulary.arrays import Array, Namespace, above, beside, filled, real_part, rows_from


def factor(xp: Namespace, a: Array) -> Array:
    """L, from the lower triangle of `a`, or the first columns of L from those of `a`.

    A pivot that is not positive leaves 0 or NaN as Lⱼⱼ.
    """
    lower = a[..., :, :0]
    for j in range(a.shape[-1]):
        column = a[..., j:, j : j + 1]
        if j > 0:
            column = column - inner(xp, lower[..., j : j + 1, :].mT, lower[..., j:, :].mT).mT
        pivot = xp.sqrt(real_part(xp, column[..., :1, :]))
        below = divide(xp, rows_from(column, 1), pivot)
        column = above(xp, [filled(xp, a, j, 1), xp.astype(pivot, a.dtype), below])
        lower = beside(xp, [lower, column])
    return lower
