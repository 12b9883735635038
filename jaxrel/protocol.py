"""Write a method or a Markov kernel of your own. docs/own-methods.md has complete examples.

A subclass of `Method` gets counts, statuses, black boxes, journals, a progress bar, `jit`, `vmap`,
`rel.replicate` and `save` from `run`, and the command line from `register`.
"""

from jaxrel.mcmc.invariance import KernelCheck, check_kernel
from jaxrel.results.method_result import MethodResult
from jaxrel.results.status import first_that_applies
from jaxrel.runtime.loop import run_to_end
from jaxrel.runtime.method import Method, Samples
from jaxrel.runtime.model import Model, Values
from jaxrel.runtime.registry import register
from jaxrel.runtime.run import run
from jaxrel.runtime.sampler import Sampler

__all__ = [
    "KernelCheck",
    "Method",
    "MethodResult",
    "Model",
    "Sampler",
    "Samples",
    "Values",
    "check_kernel",
    "first_that_applies",
    "register",
    "run",
    "run_to_end",
]
