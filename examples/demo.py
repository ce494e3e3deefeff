"""A million 3×3 systems, by xsolve and by NumPy."""

import timeit

import numpy as np

import xsolve as xs

rng = np.random.default_rng(0)
a, b = rng.standard_normal((1_000_000, 3, 3)), rng.standard_normal((1_000_000, 3, 1))

print(f"{len(a):,} systems of size 3×3, in float64")
seconds = {}
for name, solve in (("xsolve", xs.solve), ("NumPy", np.linalg.solve)):
    x = solve(a, b)
    residual = abs(a @ x - b).sum((1, 2)) / abs(a).sum(1).max(1) / abs(x).sum((1, 2))
    seconds[name] = min(timeit.repeat(lambda solve=solve: solve(a, b), number=1, repeat=3))
    print(f"{name:>7}: {seconds[name] * 1e3:6.1f} ms, worst relative residual {residual.max():.1e}")
print(f"xsolve is {seconds['NumPy'] / seconds['xsolve']:.0f} times faster")
