"""Reverse-mode rules: from operands, results and the results' cotangents to the operands' own.

A cotangent of z is ∂L/∂Re z + i ∂L/∂Im z. Rules are programs like any other, so they are compiled
too. They give first derivatives only; `smooth` serves the higher ones.
"""

from . import determinant, householder, members, problems
from .arithmetic import divide, nonzero
from .arrays import (
    Array,
    adjoint_of,
    band,
    conjugate,
    diagonal,
    hermitian,
    is_complex,
    on_diagonal,
    triangle,
)
from .factorizations import Householder
from .pivoting import inverted, permute
from .problems import Results, as_read
from .setting import Options, Setting


def with_lu(setting: Setting) -> Setting:
    """Derivatives belong to the problem, not the method, so the cheapest general method serves."""
    return setting._replace(options=Options(pivot=True))


def pivoted_qr(setting: Setting, a: Array) -> Householder:
    return Householder.of(setting._replace(options=Options("householder", pivot=True)), a, False)


def _as_written(setting: Setting, gradient: Array) -> Array:
    """The gradient for a method that takes `a` to be Hermitian or banded."""
    xp, _, options = setting
    if options.method == "cholesky":
        return (gradient + adjoint_of(xp, gradient)) * 0.5
    return gradient if options.bandwidth is None else band(xp, gradient, *options.bandwidth)


def _of_system(setting: Setting, x: Array, gb: Array) -> Array:
    """The gradient of a, given that of b, for a x = b or aᴴ x = b."""
    xp = setting.xp
    left, right = (x, gb) if setting.options.adjoint else (gb, x)
    return xp.matmul(-left, adjoint_of(xp, right))


def solve(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    a = adjoint_of(setting.xp, as_read(setting, operands[0]))
    gb, _ = problems.solve(with_lu(setting), a, g[0])
    return _as_written(setting, _of_system(setting, results[0], gb)), gb


def factored_solve(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    """Gradients of b and of the matrix that was factored."""
    gb = members.restore(setting, operands[:-2]).solve(g[0], not setting.options.adjoint)
    return gb, _as_written(setting, _of_system(setting, results[0], gb))


def solve_triangular(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    xp, _, options = setting
    a = operands[0]
    gb, _ = problems.solve_triangular(setting.but(adjoint=not options.adjoint), a, g[0])
    ga = triangle(xp, _of_system(setting, results[0], gb), lower=options.lower)
    return xp.where(on_diagonal(xp, a, *a.shape[-2:]), 0, ga) if options.unit else ga, gb


def inv(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    xp = setting.xp
    x = adjoint_of(xp, results[0])
    return (_as_written(setting, -xp.matmul(xp.matmul(x, g[0]), x)),)


def adjugate(setting: Setting, a: Array) -> Array:
    """det(a)·a⁻¹, which exists for singular matrices too.

    Pivoted QR gives a P = Q D T, with D diagonal and T unit triangular with no entry above 1.
    The adjugate of D has the products of all pivots but one, and needs no division.
    """
    xp, n = setting.xp, a.shape[-1]
    qr = pivoted_qr(setting, a)
    pivots = diagonal(xp, qr.packed)
    others = determinant.product(xp, xp.where(on_diagonal(xp, a, n, n), 1, pivots)).mT
    orientation = determinant.product(xp, householder.determinants(xp, qr.tau)) * qr.sign
    scaled = others * orientation * adjoint_of(xp, qr.q(n))
    t = divide(xp, qr.r(), nonzero(xp, pivots))
    return qr.unpivot(setting.substitute(t, scaled, lower=False, unit=True))


def det(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    cofactors = adjoint_of(setting.xp, adjugate(setting, as_read(setting, operands[-1])))
    return (_as_written(setting, g[0] * cofactors),)


def slogdet(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    xp, a, weight = setting.xp, as_read(setting, operands[-1]), g[1]
    if is_complex(xp, a):
        turn = xp.imag(g[0] * conjugate(xp, results[0]))
        weight = xp.astype(weight, a.dtype) + xp.astype(turn, a.dtype) * 1j
    inverse, _ = problems.inv(with_lu(setting), adjoint_of(xp, a))
    return (_as_written(setting, weight * inverse),)


def _over(setting: Setting, x: Array, upper: Array) -> Array:
    """x·U⁻ᴴ."""
    xp = setting.xp
    return adjoint_of(xp, setting.substitute(upper, adjoint_of(xp, x), lower=False))


def cholesky(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    xp, lower = setting.xp, setting.options.lower
    upper = adjoint_of(xp, results[0]) if lower else results[0]
    middle = hermitian(xp, xp.matmul(upper, g[0] if lower else adjoint_of(xp, g[0]))) * 0.5
    gradient = _over(setting, setting.substitute(upper, middle, lower=False), upper)
    return (_as_written(setting, gradient),)


def lu(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    xp, (p, lower, upper, _) = setting.xp, results
    n = p.shape[-1]
    left = xp.matmul(adjoint_of(xp, lower), g[1])
    right = xp.matmul(g[2], adjoint_of(xp, upper))
    # The diagonal counts on the side of the factor that owns the pivots.
    strict = -1 if setting.options.method == "crout" else 0
    middle = band(xp, left, n, -1 - strict) + band(xp, right, strict, n)
    middle = setting.substitute(adjoint_of(xp, lower), middle, lower=False)
    return (xp.matmul(p, _over(setting, middle, upper)),)


def qr(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    """For the reduced decomposition of a matrix that is not wide."""
    xp, (q, r, perm) = setting.xp, results
    middle = xp.matmul(r, adjoint_of(xp, g[1])) - xp.matmul(adjoint_of(xp, g[0]), q)
    gradient = _over(setting, g[0] + xp.matmul(q, hermitian(xp, middle)), r)
    if setting.options.pivot:
        gradient = permute(xp, gradient.mT, inverted(xp, perm)).mT
    return (_as_written(setting, gradient),)


def lstsq(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    """Golub and Pereyra's derivative at constant rank."""
    xp, _, options = setting
    a, b, x, rank = as_read(setting, operands[0]), operands[1], results[0], results[2]
    if not options.pivot:
        options = Options("householder", rtol=0.0)
    p, _ = problems.pinv(setting._replace(options=options), a)
    ph = adjoint_of(xp, p)
    residual = xp.where(rank == a.shape[-2], 0, b - xp.matmul(a, x))
    unseen = xp.where(rank == a.shape[-1], 0, g[0] - xp.matmul(p, xp.matmul(a, g[0])))
    y = xp.matmul(ph, g[0])
    gb = y + residual * (g[1] * 2)
    ga = xp.matmul(residual, adjoint_of(xp, xp.matmul(p, y))) - xp.matmul(gb, adjoint_of(xp, x))
    return _as_written(setting, ga + xp.matmul(xp.matmul(ph, x), adjoint_of(xp, unseen))), gb


def pinv(setting: Setting, operands: Results, results: Results, g: Results) -> Results:
    xp, a, p, gp = setting.xp, operands[0], results[0], g[0]
    wide = a.shape[-2] < a.shape[-1]
    if wide:  # Every square product below is then as small as it can be.
        a, p, gp = (adjoint_of(xp, x) for x in (a, p, gp))
    ph, gh = adjoint_of(xp, p), adjoint_of(xp, gp)
    left, right = xp.matmul(gh, xp.matmul(p, ph)), xp.matmul(ph, xp.matmul(p, gh))
    left = left - xp.matmul(a, xp.matmul(p, left))
    right = right - xp.matmul(right, xp.matmul(p, a))
    gradient = left + right - xp.matmul(ph, xp.matmul(gp, ph))
    return (adjoint_of(xp, gradient) if wide else gradient,)
