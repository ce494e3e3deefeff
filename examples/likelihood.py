"""Learns a Gaussian process's length and noise from many short series, plainly and fused."""

from time import perf_counter

import torch

import xsolve as xs

SERIES, POINTS, STEPS, LENGTH, NOISE = 10_000, 6, 40, 0.5, 0.2


def covariance(times, logs):
    gaps = (times[..., :, None] - times[..., None, :]) / logs[0].exp()
    return torch.exp(-gaps * gaps / 2) + (2 * logs[1]).exp() * torch.eye(POINTS)


def surprise(times, values, logs):
    """The negative log-likelihood of a series, but for a constant."""
    lower = torch.linalg.cholesky(covariance(times, logs))
    white = torch.linalg.solve_triangular(lower, values[..., None], upper=False)
    return (white * white).sum((-2, -1)) / 2 + lower.diagonal(0, -2, -1).log().sum(-1)


fused_surprise = xs.fuse(surprise, vectors=("times", "values", "logs"))


def train(surprise, steps):
    logs = torch.tensor([0.0, -1], requires_grad=True)
    optimizer = torch.optim.Rprop([logs], 0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        surprise(times, values, logs).mean().backward()
        optimizer.step()
    return logs.exp().tolist()


torch.manual_seed(0)
times = 3 * torch.rand(SERIES, POINTS)
lower = torch.linalg.cholesky(covariance(times, torch.tensor([LENGTH, NOISE]).log()))
values = (lower @ torch.randn(SERIES, POINTS, 1))[..., 0]

seconds = {}
for name, function in (("fused", fused_surprise), ("plain", surprise)):
    train(function, 1)
    began = perf_counter()
    length, noise = train(function, STEPS)
    seconds[name] = perf_counter() - began
    print(f"{name}: length {length:.3f} and noise {noise:.3f}, in {seconds[name]:.3f} s")
print(f"The whole training is {seconds['plain'] / seconds['fused']:.1f} times faster")
