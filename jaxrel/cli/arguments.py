"""The command line's grammar."""

import argparse
import math
import re

import jaxrel as rel
from jaxrel.runtime.registry import METHODS

_MOST_TIMES = 100_000
METHOD_OPTIONS = {
    "n_samples": "samples in each level, or in all for Monte Carlo",
    "p0": "probability of each level",
    "chain_length": "samples in each Markov chain",
    "max_levels": "give up after this many levels",
    "max_calls": "never call the model more often than this",
    "target_cov": "stop at this coefficient of variation",
    "n_initial": "calls in a surrogate method's first design",
    "batch_size": "points evaluated at once",
}


def build_parser() -> argparse.ArgumentParser:
    # Abbreviations would break when a later release adds a flag.
    parser = argparse.ArgumentParser(
        prog="jaxrel", description="Estimate small failure probabilities.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxrel {rel.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    listing = commands.add_parser("list", help="list the built-in problems", allow_abbrev=False)
    run = commands.add_parser(
        "run",
        help="estimate a failure probability",
        epilog="Exit status: 0 if the result is ok, 1 if it is not, 2 for an error, and 3 if an "
        "Offline model awaits values.",
        allow_abbrev=False,
    )
    run.add_argument("problem", help="a name from `jaxrel list`, or a .py file defining `problem`")
    check = commands.add_parser(
        "check",
        help="show the inputs as they were read, and g at their medians",
        epilog="Exit status: 0 if g is positive there, 1 if it is not, 2 for an error.",
        allow_abbrev=False,
    )
    check.add_argument("problem", help="as for `run`, or only a table of inputs")
    for command in (run, check):
        command.add_argument(
            "--inputs", metavar="TABLE", help="a CSV or xlsx file of inputs for the .py file's `g`"
        )
        command.add_argument(
            "--set",
            type=_assignment,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="change a constant, a law's parameter (as R.mean), or a built-in problem's",
        )
    run.add_argument(
        "--method",
        type=lambda name: name.replace("-", "_"),
        help=f"one of {', '.join(sorted(METHODS))}, or one that the .py file registers. Default: "
        "estimate; or subset_simulation, if an option of its levels is given",
    )
    run.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    for name, meaning in METHOD_OPTIONS.items():
        run.add_argument(flag_of(name), type=number, metavar="X", help=meaning)
    run.add_argument(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="any other option of the method: a number, true, false or a word",
    )
    run.add_argument("--variable", type=_label, help="for susi: an input's name, or its index")
    run.add_argument("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="for susi")
    run.add_argument("--times", type=_times, metavar="FIRST:LAST[:STEP]", help="for time_variant")
    run.add_argument("--n-runs", type=number, metavar="X", help="pool this many independent runs")
    run.add_argument("--checkpoint", metavar="PATH", help="keep those runs, and resume from them")
    run.add_argument("--save", metavar="PATH", help="store the result for rel.load")
    run.add_argument("--report", metavar="PATH", help="write an HTML page for a reviewer")
    run.add_argument("--target-beta", type=float, metavar="X", help="what that page compares with")
    run.add_argument("--float64", action="store_true", help="compute in double precision")
    run.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a bar; by default, on long runs in a terminal",
    )
    show = commands.add_parser(
        "show",
        help="print a saved result",
        epilog="Exit status: 0 if the result is ok, 1 if it is not, 2 for an error.",
        allow_abbrev=False,
    )
    show.add_argument("file", help="from --save, or from result.save")
    for command in (listing, run, check, show):
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser


def flag_of(option: str) -> str:
    """The flag for a method's option."""
    return "--" + option.replace("_", "-")


def number(text: str) -> int | float:
    """Such as 1000, 1e6 or 0.1. argparse shows this function's name in its errors."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def _label(text: str) -> str | int | tuple[str, int]:
    """A name, an index, or name[index]."""
    if element := re.fullmatch(r"(.+)\[(\d+)\]", text):
        return element[1], int(element[2])
    return int(text) if text.isdecimal() else text


def _times(text: str) -> list[float]:
    """Both ends are included."""
    try:
        first, last, step = [*map(float, text.split(":")), 1.0][:3]
        count = math.floor((last - first) / step + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 1 < count <= _MOST_TIMES or text.count(":") > 2:
        raise argparse.ArgumentTypeError(f"expected FIRST:LAST or FIRST:LAST:STEP; got {text!r}")
    return [first + step * i for i in range(count)]


def _assignment(text: str) -> tuple[str, int | float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), number(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER; got {text!r}") from None


def _option(text: str) -> tuple[str, int | float | bool | str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE; got {text!r}")
    name = name.replace("-", "_")
    try:
        return name, number(value)
    except ValueError:
        return name, {"true": True, "false": False}.get(value.lower(), value)
