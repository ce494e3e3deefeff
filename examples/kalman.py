"""A Kalman filter that tracks many targets at once, with xs.solve and with torch.linalg.solve."""

import timeit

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

seconds = []
for name, solve in (("xsolve", xs.solve), ("torch.linalg", torch.linalg.solve)):
    error = (track(measurements, solve) - truth[-1])[:, :3].std()
    seconds.append(min(timeit.repeat(lambda s=solve: track(measurements, s), number=1, repeat=3)))
    print(f"{name}: position error {error:.3f} from noise {NOISE}, in {seconds[-1]:.2f} s")
print(f"The whole filter is {seconds[1] / seconds[0]:.1f} times faster with xsolve")
