"""A catalogue of benchmark problems with reference probabilities."""

from jaxrel.problems.benchmark import Benchmark
from jaxrel.problems.catalogue import get, names

__all__ = ["Benchmark", "get", "names"]
