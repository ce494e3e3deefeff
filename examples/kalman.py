"""A Kalman filter that tracks many targets at once, with xs.solve and with torch.linalg.solve."""

from time import perf_counter

import torch

import xsolve as xs

TARGETS, STEPS, NOISE = 20_000, 10, 0.5
# The state is a position and a velocity in space. The position is measured.
motion = torch.eye(6) + torch.diag(torch.ones(3), 3)


def track(measurements, solve):
    state, covariance = torch.zeros(TARGETS, 6, 1), 100 * torch.eye(6).repeat(TARGETS, 1, 1)
    for measured in measurements:
        state, covariance = motion @ state, motion @ covariance @ motion.T
        innovation = covariance[:, :3, :3] + NOISE**2 * torch.eye(3)
        gain = solve(innovation, covariance[:, :3]).mT
        state = state + gain @ (measured - state[:, :3])
        covariance = covariance - gain @ covariance[:, :3]
    return state


torch.manual_seed(0)
start = torch.randn(TARGETS, 6, 1)
truth = torch.stack([motion.matrix_power(step) @ start for step in range(STEPS)])
measurements = truth[:, :, :3] + NOISE * torch.randn(STEPS, TARGETS, 3, 1)


def timed(solve):
    """The error, and the seconds spent in the solves and in all."""
    inside = []

    def watched(a, b):
        began = perf_counter()
        x = solve(a, b)
        inside.append(perf_counter() - began)
        return x

    began = perf_counter()
    state = track(measurements, watched)
    return (state - truth[-1])[:, :3].std().item(), sum(inside), perf_counter() - began


runs = torch.tensor([[timed(xs.solve), timed(torch.linalg.solve)] for _ in range(5)])
ours, theirs = runs.median(0).values
for name, (error, _, whole) in (("xsolve", ours), ("torch.linalg", theirs)):
    print(f"{name}: position error {error:.3f} from noise {NOISE}, in {whole:.2f} s")
_, solves, whole = theirs / ours
print(f"With xsolve the solves are {solves:.1f} times faster, and the whole filter {whole:.1f}")
