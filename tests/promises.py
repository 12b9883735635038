"""The public interface as data. With a release on the path, this prints what it promised:

python tests/promises.py RELEASE/tests/samples > tests/samples/interface-VERSION.json
"""

import argparse
import dataclasses
import hashlib
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import jax

import jaxrel as rel
from jaxrel.cli.arguments import build_parser
from jaxrel.problems.catalogue import BUILDERS
from jaxrel.runtime.registry import METHODS

LEVEL_FIELDS = ["log_probability", "seeds", "seed_values", "spread"]
# Beside `n_steps` and `done`. The states' other fields are not documented.
STATE_FIELDS = {
    "MonteCarloSampler": [],
    "SisSampler": ["density", *LEVEL_FIELDS],
    "SubsetSampler": ["threshold", *LEVEL_FIELDS],
    "SusiSampler": [],
}
# Only jaxrel makes these, so they may gain fields.
ONLY_RETURNED = {
    *("FailureRegion", "Fit", "PartialFactors", "PointsPending", "Solution"),
    *("KernelCheck", "Model", "Values"),
    *("GaussianProcess", "PCKriging", "PLS", "PolynomialChaos"),
}


def interface(samples):
    """Each name, with its parameters if it takes any, or else with its value or None."""
    found = {}
    for module in (rel, rel.problems, rel.plot, rel.protocol, rel.surrogates):
        for name in module.__all__:
            found |= entries_of(f"{module.__name__}.{name}", getattr(module, name))
    for name, value in returned_values(samples).items():
        found |= members_of(name, type(value))
    found |= {f"Status.{status.name}": int(status) for status in rel.Status}
    for name in rel.problems.names():
        found[f"catalogue {name}"] = parameters_of(BUILDERS[name])
    found |= {f"jaxrel run --method {name}": None for name in METHODS}
    return found | state_fields() | flags_of("jaxrel", build_parser())


def entries_of(name, value):
    if not inspect.isclass(value):
        is_function = callable(value)
        own_name = {f"{name}.__name__": value.__name__} if is_function else {}
        return {name: parameters_of(value) if is_function else None} | own_name
    # Nobody calls the constructor of a result, a status or a warning.
    is_built = not issubclass(value, rel.Result | rel.Status | Warning)
    is_built &= value.__name__ not in ONLY_RETURNED
    bases = [base.__name__ for base in value.__mro__[1:] if base.__name__ in rel.__all__]
    return (
        {name: parameters_of(value) if is_built else None}
        | {f"{name} is a {base}": None for base in bases}
        | (members_of(name, value) if not issubclass(value, int | Exception) else {})
    )


def members_of(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {f"{name}.{field.name}": None for field in fields if not field.name.startswith("_")}
    for member in set(dir(kind)) - set(dir(tuple) if issubclass(kind, tuple) else ()):
        if member == "__call__" or not member.startswith(("_", "tree_")):
            value = inspect.getattr_static(kind, member)
            is_method = inspect.isfunction(value)
            found[f"{name}.{member}"] = parameters_of(value) if is_method else None
    for index, field in enumerate(getattr(kind, "_fields", ())):
        found[f"{name}.{field}"] = index
    return found | ({f"{name} length": len(kind._fields)} if issubclass(kind, tuple) else {})


def parameters_of(function):
    """Each as "name KIND", or "name KIND default"."""

    def in_words(parameter):
        words = f"{parameter.name} {parameter.kind.name}"
        if parameter.default is parameter.empty:
            return words
        return f"{words} {getattr(parameter.default, '__name__', None) or repr(parameter.default)}"

    return list(map(in_words, inspect.signature(function).parameters.values()))


def returned_values(samples):
    """Those whose classes have no public name, by the way in which a user gets them."""
    sser = rel.load(samples / "sser-v1.jaxrel")
    with tempfile.TemporaryDirectory() as folder:
        evaluations = rel.read_journal(shutil.copy(samples / "journal-v1.sqlite", folder))
    return {
        "read_journal()": evaluations,
        "SurrogateResult.surrogate": sser.surrogate,
        "SurrogateResult.history": sser.history,
        "SserResult.partition": sser.partition,
        "Sampler.init()[1]": first_step("MonteCarloSampler")[1],
    }


def first_step(sampler):
    inputs = {"R": rel.Normal(5.0, 1.0), "S": rel.Normal(0.0, 1.0)}
    problem = rel.Problem(lambda x: x["R"] - x["S"], inputs)
    options = {"variable": "S"} if sampler == "SusiSampler" else {}
    return jax.eval_shape(getattr(rel, sampler)(problem, **options).init, jax.random.key(0))


def state_fields():
    found = {}
    for sampler, fields in STATE_FIELDS.items():
        state, _ = first_step(sampler)
        present = [field for field in ("n_steps", "done", *fields) if hasattr(state, field)]
        found |= {f"{sampler} state.{field}": None for field in present}
    return found


def flags_of(command, parser):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags_of(f"{command} {name}", inner)
            continue
        for flag in action.option_strings or [action.dest.upper()]:
            found[f"{command} {flag}"] = f"takes {action.nargs}, default {action.default!r}"
            found |= {f"{command} {flag} {choice}": None for choice in action.choices or ()}
    return found


def hashes_of(samples):
    """Of the stored files. Text files are left out, since git may change their line ends."""
    paths = sorted(path for path in samples.iterdir() if path.suffix not in (".csv", ".json"))
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    entries = {"files": hashes_of(folder), "interface": interface(folder)}
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in sorted(section.items()))
        + "\n}"
        for title, section in entries.items()
    )
    print("{" + ",\n".join(sections) + "}")
