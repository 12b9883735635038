"""What `jaxrel list`, `check`, `run` and `show` do."""

import argparse
import contextlib
import inspect
import json
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrel as rel
from jaxrel import checks
from jaxrel.cli import check, interrupt, streams
from jaxrel.cli.arguments import METHOD_OPTIONS, build_parser, flag_of
from jaxrel.cli.own_problem import own_problem, with_changes
from jaxrel.problems.catalogue import BUILDERS, outline
from jaxrel.reports.inputs import inputs_in
from jaxrel.results.origin import origin_of
from jaxrel.runtime.registry import METHODS

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
_PACKAGE_FOLDER = Path(rel.__file__).parent


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    streams.escape_what_cannot_be_encoded()
    arguments = build_parser().parse_args(argv)
    try:
        commands = {"list": _list, "check": _check, "run": _run, "show": _show}
        return commands[arguments.command](arguments)
    except rel.PointsPending as pending:
        print(f"jaxrel: {pending}", file=sys.stderr)
        return 3
    except KeyboardInterrupt:
        interrupt.end_everything()
    except BaseException as error:  # A model that calls sys.exit(0) has not succeeded.
        _report(error, getattr(arguments, "problem", None))
        return 2
    finally:
        if argv is None and arguments.json:
            streams.divert_for_good()  # A solver's library may print as the process exits.


def _report(error: BaseException, model_file: str | None) -> None:
    """A message for a bad argument; a traceback for what went wrong in the user's code."""
    frames = traceback.extract_tb(error.__traceback__)
    raised_by_us = Path(frames[-1].filename).is_relative_to(_PACKAGE_FOLDER)
    if raised_by_us and isinstance(
        error, ValueError | TypeError | RuntimeError | MemoryError | OSError | ImportError
    ):
        lines = [f.lineno for f in frames if model_file and Path(f.filename) == Path(model_file)]
        place = f"{model_file}, line {lines[-1]}: " if lines else ""
        print(
            f"jaxrel: error: {place}{error}",
            *getattr(error, "__notes__", []),
            sep="\n",
            file=sys.stderr,
        )
    else:
        traceback.print_exception(error)
    if isinstance(error, SystemExit):
        print("jaxrel: error: the model called sys.exit(), so there is no result.", file=sys.stderr)


def _list(arguments: argparse.Namespace) -> int:
    entries: list[dict[str, Any]] = []
    for name, build in BUILDERS.items():
        dimension, reference_pf, source = outline(name)
        parameters = inspect.signature(build).parameters
        entries.append(
            {
                "name": name,
                "dimension": dimension,
                "reference_pf": reference_pf,
                "description": inspect.getdoc(build),
                "parameters": {key: parameter.default for key, parameter in parameters.items()},
                "source": source,
            }
        )
    if arguments.json:
        streams.show(json.dumps(entries, indent=2))
        return 0
    lines = [f"{'name':<20}{'d':>4}  reference  description [parameters]"]
    for entry in entries:
        settings = ", ".join(f"{key}={value:g}" for key, value in entry["parameters"].items())
        row = "{name:<20}{dimension:>4}  {reference_pf:.3e}  {description}".format(**entry)
        lines.append(row + (f" [{settings}]" if settings else ""))
    streams.show("\n".join(lines))
    return 0


def _check(arguments: argparse.Namespace) -> int:
    is_table = Path(arguments.problem).suffix.lower() in _TABLE_SUFFIXES
    with streams.diverted() if arguments.json else contextlib.nullcontext():
        if is_table and arguments.inputs is not None:
            raise ValueError("With --inputs, the first argument is the .py file that defines g.")
        if is_table:
            inputs = with_changes(rel.read_inputs(arguments.problem), dict(arguments.set))
            problem = rel.Problem(lambda _: 0.0, inputs)
        else:
            problem, _ = _find_problem(arguments)
    found = inputs_in(problem)
    try:
        with streams.diverted() if arguments.json else contextlib.nullcontext():
            found |= {} if is_table else check.at_medians(problem)
    finally:  # The inputs help to see why g failed.
        plain = json.loads(json.dumps(found), parse_constant=lambda _: None)
        streams.show(json.dumps(plain, indent=2) if arguments.json else check.in_words(found))
    return 0 if found.get("g") is None or found["g"] > 0 else 1


def _run(arguments: argparse.Namespace) -> int:
    if arguments.checkpoint is not None and arguments.n_runs is None:
        raise ValueError("--checkpoint needs --n-runs.")
    seed = checks.whole_number("--seed", arguments.seed, 0, 2**32 - 1)
    # Made absolute now, because a model may change the working folder.
    for name in ("save", "checkpoint", "report"):
        if (path := getattr(arguments, name)) is not None:
            setattr(arguments, name, checks.writable_path(flag_of(name), path))
    if arguments.target_beta is not None:
        checks.positive("--target-beta", arguments.target_beta)
        if arguments.report is None:
            raise ValueError("--target-beta needs --report.")
    if arguments.float64:
        jax.config.update("jax_enable_x64", True)

    # What a model prints must not get into the JSON.
    chatter = streams.diverted() if arguments.json else contextlib.nullcontext()
    with chatter, warnings.catch_warnings():
        warnings.simplefilter("ignore", rel.ReliabilityWarning)  # The result says the same.
        problem, reference_pf = _find_problem(arguments)
        method, options = _method_and_options(arguments)  # The file may have registered it.
        is_random = "key" in inspect.signature(method).parameters
        key = jax.random.key(seed)
        if not is_random:
            result = method(problem, **options)
        elif arguments.n_runs is None:
            result = method(key, problem, **options)
        else:
            options |= {"n_runs": arguments.n_runs, "checkpoint": arguments.checkpoint}
            result = rel.replicate(key, method, problem, **options)

    try:
        if arguments.save is not None:
            result.save(arguments.save)
    finally:  # A full disk must not cost the printed result too.
        streams.show(_output(arguments, result, problem, reference_pf, is_random))
    if arguments.report is not None:
        title = f"Reliability of {Path(arguments.problem).stem}"
        rel.report(
            result, problem, arguments.report, target_beta=arguments.target_beta, title=title
        )
    return 0 if result.ok else 1


def _show(arguments: argparse.Namespace) -> int:
    result = rel.load(arguments.file)
    if arguments.json:
        streams.show(json.dumps(result.to_dict(), indent=2))
    elif origin := origin_of(result):
        seed = f" with seed {origin['seed']}" * (origin["seed"] is not None)
        streams.show(
            f"{result}\n  by {origin['method']}{seed}, in jaxrel {origin['versions']['jaxrel']}"
        )
    else:
        streams.show(str(result))
    return 0 if np.all(result.ok) else 1


def _method_and_options(
    arguments: argparse.Namespace,
) -> tuple[Callable[..., rel.Result], dict[str, Any]]:
    names = (*METHOD_OPTIONS, "variable", "bounds", "times", "progress")
    flagged = {name: x for name in names if (x := getattr(arguments, name)) is not None}
    options = dict(arguments.option) | flagged
    if arguments.method is None:
        has_levels = options.keys() & {"n_samples", "p0", "chain_length", "max_levels"}
        arguments.method = "subset_simulation" if has_levels else "estimate"
    method = METHODS[checks.one_of("--method", arguments.method, sorted(METHODS))]
    parameters = dict(inspect.signature(method).parameters)
    if parameters.pop("key", None) is None and arguments.n_runs is not None:
        raise ValueError(f"--n-runs does not apply to --method {arguments.method}.")
    del parameters["problem"]

    def flag_for(name: str) -> str:
        return flag_of(name) if name in names else f"--option {name}=VALUE"

    for name, parameter in parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            return method, options
        if parameter.default is parameter.empty and name not in options:
            raise ValueError(f"--method {arguments.method} needs {flag_for(name)}.")
    for name in flagged.keys() - parameters.keys():
        raise ValueError(f"{flag_of(name)} does not apply to --method {arguments.method}.")
    checks.known_options(arguments.method, options, parameters)
    return method, options


def _output(
    arguments: argparse.Namespace,
    result: rel.Result,
    problem: rel.Problem,
    reference_pf: float | None,
    is_random: bool,
) -> str:
    if arguments.json:
        run = {"problem": arguments.problem, "method": arguments.method, "seed": arguments.seed}
        found = result.to_dict()
        factors = found["alphas"] and rel.partial_factors(result, problem).to_dict()
        more = {"partial_factors": factors, "reference_pf": reference_pf}
        return json.dumps(run | found | more, indent=2)
    lines = [
        f"{arguments.problem}, by {arguments.method}" + f" with seed {arguments.seed}" * is_random,
        str(result).partition("\n")[2],
    ]
    if reference_pf is not None:
        lines.append(f"  {'reference pf':<14}{reference_pf:.3e}")
    return "\n".join(lines)


def _find_problem(arguments: argparse.Namespace) -> tuple[rel.Problem, float | None]:
    name = arguments.problem
    parameters = dict(arguments.set)
    if name not in BUILDERS and (name.lower().endswith(".py") or Path(name).is_file()):
        return own_problem(Path(name), arguments.inputs, parameters), None
    if arguments.inputs is not None:
        raise ValueError("--inputs applies to a .py file, and not to a built-in problem.")
    checks.one_of("the problem, unless it is a .py file,", name, BUILDERS)
    benchmark = rel.problems.get(name, **parameters)
    return benchmark.problem, benchmark.reference_pf
