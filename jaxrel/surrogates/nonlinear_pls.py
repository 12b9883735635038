"""PLS whose inner relation is a polynomial chaos in one variable: Algorithm 4.1 of ASSIS."""

import math
from typing import NamedTuple

import numpy as np

from jaxrel.surrogates.subspace import Sample, Subspace, find_subspace, is_exact
from jaxrel_kernels.polynomials import hermite_recurrence, orthonormal


class Component(NamedTuple):
    """A direction, with what a polynomial along it leaves unexplained."""

    weight: np.ndarray  # (d, 1)
    degree: int
    residuals: np.ndarray
    error: float  # the log of the mean squared leave-one-out error


def best_component(sample: Sample) -> Component:
    """Lines 5 to 18: for each degree the best direction, and of those the best by leave-one-out."""
    found = []
    for weight in sample.starts(sample.values, sample.points[:0].T):
        tried: list[Component] = []
        for degree in range(
            1, min(sample.ridges.truncation.degree, len(sample.values) // 3 or 1) + 1
        ):
            # A direction of pure curvature would not survive the fit of a straight line.
            start = weight if degree <= 2 else min(tried, key=lambda each: each.error).weight
            refined, squares = sample.refined(start, np.arange(degree + 1)[:, None], max_steps=30)
            tried.append(component_along(sample, refined, degree))
            if is_exact(squares) or np.argmin([each.error for each in tried]) < degree - 2:
                break
        found += tried
    return min(found, key=lambda each: each.error)


def weights_subspace(sample: Sample, last: Subspace | None) -> Subspace:
    """The directions of PLS-PCE-W. Each new one is followed by a refinement of all."""

    def propose(sample: Sample, residuals: np.ndarray, directions: np.ndarray) -> list[np.ndarray]:
        deflated = sample.points - sample.points @ directions @ directions.T
        return [best_component(Sample(deflated, residuals, sample.weights, sample.ridges)).weight]

    return find_subspace(sample, last, propose)


def rotations(sample: Sample) -> np.ndarray:
    """(d, rank): the directions of PLS-PCE-R, in which the function is a sum of polynomials."""
    dimension = sample.points.shape[1]
    found = np.zeros((dimension, 0))
    loads = np.zeros((dimension, 0))
    error = math.inf
    n_terms = 1
    first_size = math.log(np.mean((sample.values * sample.weights) ** 2) + 1e-300)
    while found.shape[1] < min(sample.ridges.most_directions, dimension):
        component = best_component(sample)
        n_terms += component.degree
        expected = sample.expected_error(found.shape[1] + 1, n_terms, component.error)
        if found.size and not expected < error - 0.1:
            break
        weight = component.weight
        error = expected
        score = sample.points @ weight
        load = sample.points.T @ score / max(np.sum(score**2), 1e-300)
        found = np.hstack([found, weight - found @ (loads.T @ weight)])
        loads = np.hstack([loads, load])
        if is_exact(component.error - first_size):
            break
        deflated = sample.points - score @ load.T
        sample = Sample(deflated, component.residuals, sample.weights, sample.ridges)
    return found / np.linalg.norm(found, axis=0)


def component_along(sample: Sample, weight: np.ndarray, degree: int) -> Component:
    """With the least-squares polynomial of this degree."""
    table = orthonormal((sample.points @ weight).T, hermite_recurrence(degree)[None], np)
    q = np.linalg.qr((table[:, 0] * sample.weights).T)[0]
    target = sample.values * sample.weights
    residuals = target - q @ (q.T @ target)
    errors = residuals / np.maximum(1 - np.sum(q**2, axis=1), 1e-8)
    return Component(
        weight, degree, residuals / sample.weights, math.log(np.mean(errors**2) + 1e-300)
    )
