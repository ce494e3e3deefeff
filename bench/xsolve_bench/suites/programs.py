"""Programs of published packages, timed whole, with and without `accelerate`.

Those whose package is not installed are left out: gpytorch, scikit-learn, simdkalman and filterpy.
"""

import sys
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import distributions

import xsolve as xs

from .comparison import Call, Comparison, definite, normal


def _log_probability(make: Any, covariance: Any, x: Any) -> Any:
    covariance = covariance.detach().requires_grad_()
    total = make(covariance).log_prob(x).sum()
    return total, torch.autograd.grad(total, covariance)


def _normal(covariance: Any) -> Any:
    return distributions.MultivariateNormal(torch.zeros(covariance.shape[:-1]), covariance)


def _tensors(*arrays: Any) -> list[Any]:
    return [torch.from_numpy(x).float() for x in arrays]


def multivariate_normal() -> Call:
    """50,000 covariances of 3×3"""
    return partial(_log_probability, _normal, *_tensors(definite(50_000, 3, 3), normal(50_000, 3)))


def gaussian_mixture() -> Call:
    """8 covariances, 50,000 points"""
    weights = distributions.Categorical(torch.ones(8))
    operands = _tensors(definite(8, 4, 4), normal(50_000, 4))
    return partial(
        _log_probability, lambda c: distributions.MixtureSameFamily(weights, _normal(c)), *operands
    )


def gaussian_processes() -> Call:
    """GPyTorch, 2,000 of 10 points"""
    gpytorch, batch = import_module("gpytorch"), torch.Size([2000])
    x, y = _tensors(normal(2000, 10, 1), normal(2000, 10))
    noise = gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch)
    model = gpytorch.models.ExactGP(x, y, noise)
    model.kernel = gpytorch.kernels.RBFKernel(batch_shape=batch)
    model.forward = lambda x: gpytorch.distributions.MultivariateNormal(0 * y, model.kernel(x))
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(noise, model)
    return lambda: torch.autograd.grad(objective(model(x), y).sum(), list(model.parameters()))


def scikit_learn_mixture() -> Call:
    """5 covariances, 10,000 points"""
    mixture = import_module("sklearn.mixture").GaussianMixture(5, tol=1, random_state=0)
    x = normal(10_000, 4)
    return lambda: mixture.fit(x).means_


def _smoothing(tracks: int) -> Call:
    model = import_module("simdkalman").KalmanFilter(
        np.eye(4) + np.eye(4, k=2), np.eye(4), np.eye(2, 4), np.eye(2)
    )
    data = normal(tracks, 20, 2)
    return lambda: model.smooth(data).states.mean


def kalman_on_a_hundred_tracks() -> Call:
    """simdkalman"""
    return _smoothing(100)


def kalman_on_2000_tracks() -> Call:
    """simdkalman"""
    return _smoothing(2000)


def single_systems_in_a_loop() -> Call:
    """FilterPy"""
    kalman, data = import_module("filterpy.kalman"), normal(200, 2, 1)

    def program() -> Any:
        model = kalman.KalmanFilter(4, 2)
        model.F, model.H = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
        return model.batch_filter(data)[0]

    return program


def _accelerated(program: Call) -> Any:
    with xs.accelerate():
        return program()


def comparisons() -> Iterator[Comparison]:
    for make in (
        multivariate_normal,
        gaussian_processes,
        gaussian_mixture,
        scikit_learn_mixture,
        kalman_on_a_hundred_tracks,
        kalman_on_2000_tracks,
        single_systems_in_a_loop,
    ):
        name = f"{make.__name__.replace('_', ' ')}: {make.__doc__}"
        try:
            program = make()
        except ImportError as error:
            print(f"Not run: {name}: {error}", file=sys.stderr)
            continue
        yield Comparison(name, [partial(_accelerated, program)], {"unchanged": program})
