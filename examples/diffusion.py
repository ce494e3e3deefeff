"""Implicit diffusion on a grid, one axis after another. No axis is copied to put it last."""

import numpy as np

import xsolve as xs

N, RATE, STEPS = 64, 2.0, 5
# (1 − rate·Δ) u' = u, with no flow through the walls. All lines of the grid share this matrix.
beside, diagonal = np.full(N - 1, -RATE), np.full(N, 1 + 2 * RATE)
diagonal[[0, -1]] -= RATE

wave = np.cos(np.pi * (np.arange(N) + 0.5) / N)
start = heat = wave[:, None, None] * wave[:, None] * wave
for _ in range(STEPS):
    for axis in range(3):
        lines = np.moveaxis(heat, axis, -1)
        heat = np.moveaxis(
            xs.solve_tridiagonal(beside, diagonal, beside, lines, vector=True), -1, axis
        )

decay = (1 + 4 * RATE * np.sin(np.pi / (2 * N)) ** 2) ** (-3 * STEPS)
print(
    f"The wave has decayed to {decay:.4f}, with an error of {abs(heat - decay * start).max():.1e}"
)
