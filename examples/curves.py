"""Gauss-Newton fits of a·exp(−b t) + c to many short curves: plain NumPy, and the same fused."""

from timeit import repeat

import numpy as np

import xsolve as xs

CURVES, STEPS = 50_000, 6
t = np.linspace(0, 4, 16)


def step(p, y):
    a, b, c = p[..., :1], p[..., 1:2], p[..., 2:]
    decay = np.exp(-b * t)
    slopes = np.stack([decay, -a * t * decay, np.ones_like(decay)], -2)
    misfit = y - a * decay - c
    return p + np.linalg.solve(slopes @ slopes.mT, slopes @ misfit[..., None])[..., 0]


fused_step = xs.fuse(step, vectors=("p", "y"))


def fit(step):
    p = np.tile([2.0, 1, 0], (CURVES, 1))
    for _ in range(STEPS):
        p = step(p, curves)
    return p


rng = np.random.default_rng(0)
truth = rng.uniform([1.5, 0.7, -1], [2.5, 1.4, 1], (CURVES, 3))
curves = truth[:, :1] * np.exp(-truth[:, 1:2] * t) + truth[:, 2:]
curves += 0.01 * rng.standard_normal(curves.shape)

seconds = {}
for name, function in (("fused", fused_step), ("plain", step)):
    error = (fit(function) - truth).std()
    seconds[name] = min(repeat(lambda function=function: fit(function), number=1, repeat=3))
    print(f"{name}: parameter error {error:.4f}, in {seconds[name]:.3f} s")
print(f"The whole fit is {seconds['plain'] / seconds['fused']:.1f} times faster")
