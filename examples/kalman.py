"""A Kalman filter that tracks many targets at once: plain PyTorch, and the same code fused."""

from timeit import repeat

import torch

import xsolve as xs

TARGETS, STEPS, NOISE = 50_000, 10, 0.5
# The state is a position and a velocity in space. The position is measured.
motion = torch.eye(6) + torch.diag(torch.ones(3), 3)


def step(state, covariance, measured):
    state, covariance = state @ motion.T, motion @ covariance @ motion.T
    seen = covariance[..., :3, :]
    gain = torch.linalg.solve(seen[..., :3] + NOISE**2 * torch.eye(3), seen)
    surprise = measured - state[..., :3]
    return state + (surprise[..., None] * gain).sum(-2), covariance - gain.mT @ seen


fused_step = xs.fuse(step, vectors=("state", "measured"))


def track(step):
    state, covariance = torch.zeros(TARGETS, 6), 100 * torch.eye(6).repeat(TARGETS, 1, 1)
    for measured in measurements:
        state, covariance = step(state, covariance, measured)
    return state


torch.manual_seed(0)
start = torch.randn(TARGETS, 6)
truth = torch.stack([start @ motion.matrix_power(k).T for k in range(STEPS)])
measurements = truth[..., :3] + NOISE * torch.randn(STEPS, TARGETS, 3)

seconds = {}
for name, function in (("fused", fused_step), ("plain", step)):
    error = (track(function) - truth[-1])[:, :3].std()
    seconds[name] = min(repeat(lambda function=function: track(function), number=1, repeat=5))
    print(f"{name}: position error {error:.3f} from noise {NOISE}, in {seconds[name]:.3f} s")
print(f"The whole filter is {seconds['plain'] / seconds['fused']:.1f} times faster")
