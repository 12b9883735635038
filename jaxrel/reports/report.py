"""What a reviewer needs to know of one result."""

from __future__ import annotations

import datetime
import importlib.util
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxrel import checks, tables
from jaxrel.model.problem import Problem, checked_problem, limit_state_of
from jaxrel.reports.inputs import correlation_rows, input_rows, inputs_in
from jaxrel.reports.markup import Html, figure, page, table, tag
from jaxrel.reports.pictures import pictures_of
from jaxrel.results.archive import replaced_whole
from jaxrel.results.form import FormResult
from jaxrel.results.governing.answers import analysis_of, by_label, why_not_kept
from jaxrel.results.origin import origin_of, versions
from jaxrel.results.result import Result, details_of
from jaxrel.results.status import Status
from jaxrel.results.time_variant import TimeVariantResult
from jaxrel.results.updated import UpdateResult
from jaxrel.studies.partial_factors import factor_rows, partial_factors, require_same_inputs

_MOST_ROWS = 40
_LEAST_SHARE = 0.005


def report(
    result: Result,
    problem: Problem,
    path: str | os.PathLike[str],
    *,
    target_beta: float | None = None,
    title: str = "Reliability report",
    notes: str = "",
    characteristic: Mapping[Any, Any] | None = None,
    quantiles: Mapping[Any, float] | None = None,
) -> None:
    """Write a report on one result, as a self-contained HTML page. It makes no call of g.

    Args:
        result: The result of one run or study.
        problem: The `Problem` that it was found for.
        path: The file to write. An old one is replaced whole or not at all.
        target_beta: The reliability index that is required. The report then says whether it is met.
        title: The page's heading.
        notes: Plain text to put below the heading. An empty line begins a paragraph.
        characteristic: Characteristic values by input name, as in `partial_factors`.
        quantiles: The probabilities of characteristic values by input name, as in
            `partial_factors`.
    """
    if not isinstance(result, Result) or checks.is_traced(result) or result.log_pf.ndim:
        raise TypeError(
            "report takes the result of one run or study, outside jax.jit and jax.vmap; "
            f"got {type(result).__name__}. For a Solution or a Design, pass its check."
        )
    problem = checked_problem(problem)
    require_same_inputs(result, problem)
    path = checks.writable_path("path", path)
    if target_beta is not None:
        target_beta = checks.positive("target_beta", target_beta)
    if not (isinstance(title, str) and isinstance(notes, str)):
        raise TypeError("title and notes must be strings.")
    parts = [
        *(tag("p", paragraph) for paragraph in notes.split("\n\n") if paragraph.strip()),
        *_outcome(result, target_beta),
        *_what_governs(result, problem, {"characteristic": characteristic, "quantiles": quantiles}),
        *_pictures(result, problem, target_beta),
        *_model(problem, result),
        *_method(result),
    ]
    with replaced_whole(path) as file:
        file.write(page(title, parts).encode(errors="replace"))


def _outcome(result: Result, target_beta: float | None) -> Iterator[Html]:
    from scipy.special import ndtr, ndtri

    yield tag("h2", "Result")
    status = Status(int(result.status))
    low, high = map(float, result.interval())
    if status:
        words = tag("strong", f"This result is not sound ({status.name}). "), status.message
        yield tag("p", *words, kind="verdict bad")
    if target_beta is not None:
        kind, verdict = _verdict(result, target_beta, float(ndtr(-target_beta)))
        yield tag("p", tag("strong", verdict), kind=f"verdict {kind}")

    has_estimate = not math.isnan(result.log_pf)
    rows = [["Probability of failure", f"{result.pf:.3e}" if has_estimate else "no estimate"]]
    rows.append(["Reliability index β", f"{result.beta:.3f}" if has_estimate else "no estimate"])
    heading = ["", "Estimate"]
    if not isinstance(result, FormResult):
        heading.append("95% interval")
        rows[0].append(f"{low:.3e} to {high:.3e}")
        rows[1].append(f"{-ndtri(high):.3f} to {-ndtri(low):.3f}".replace("inf", "∞"))
    if target_beta is not None:
        heading.append("Target")
        rows[0].append(f"{ndtr(-target_beta):.3e}")
        rows[1].append(f"{target_beta:g}")
    yield table(rows, heading)
    sentences = ["" if status else "The run converged, and its checks found nothing wrong."]
    if isinstance(result, FormResult):
        sentences.append("The error of FORM and SORM is unknown, so there is no interval.")
    else:
        sentences.append("The interval is for the computation, and takes the model as it is given.")
    if isinstance(result, TimeVariantResult):
        span = f"from {result.times[0]:g} to {result.times[-1]:g}"
        sentences.append(f"The probability is that of failure at any of the times {span}.")
    if isinstance(result, UpdateResult):
        sentences.append("The probability is conditional on the observations.")
    yield tag("p", " ".join(sentences), kind="note")
    if isinstance(result, TimeVariantResult):
        yield _over_time(result)


def _verdict(result: Result, target_beta: float, target_pf: float) -> tuple[str, str]:
    target = f"The target β = {target_beta:g}"
    low, high = result.interval()
    if not result.ok:
        return "open", f"{target} cannot be judged from this result."
    if isinstance(result, FormResult):
        if result.pf <= target_pf:
            return "open", f"{target} is met by this approximation, whose error is unknown."
        return "bad", f"{target} is not met by this approximation."
    if high <= target_pf:
        return "good", f"{target} is met, over the whole 95% interval."
    if low > target_pf:
        return "bad", f"{target} is not met."
    return "open", f"{target} lies within the 95% interval, so a more precise run must decide."


def _over_time(result: TimeVariantResult) -> Html:
    shown = np.unique(np.linspace(0, len(result.times) - 1, 11).round().astype(int))
    curves = np.array([result.instantaneous_pf, result.cumulative_pf, result.pf_given_survival])
    rows = [(f"{result.times[i]:g}", *(_number(x, ".2e") for x in curves[:, i])) for i in shown]
    return table(rows, ("Time", "pf at that time", "Up to that time", "Given survival"))


def _what_governs(result: Result, problem: Problem, options: dict[str, Any]) -> Iterator[Html]:
    if math.isnan(result.log_pf):
        return
    yield tag("h2", "What governs")
    rows: tables.Rows
    if result.component_shares:
        shares = sorted(result.component_shares.items(), key=lambda pair: -pair[1])
        rows = [(name, f"{share:.1%}") for name, share in shares]
        yield from _shortened(rows, ("Component", "Share of the failures in which it fails"))
    if analysis_of(result) is None:
        yield tag("p", f"This result has no α factors: {why_not_kept(result)}.", kind="note")
        return
    if isinstance(result, TimeVariantResult):
        yield tag("p", f"The factors are those of the critical time, {result.critical_time:g}.")
    regions = result.regions
    for number, region in enumerate(regions):
        if number and region.share < _LEAST_SHARE:
            break
        if len(regions) > 1:
            yield tag("h3", f"Failure region {number + 1}, with {region.share:.1%} of pf")
        if math.isnan(region.beta):
            yield tag("p", "Failures lie in all directions, so there is no design point.")
            continue
        factors = factor_rows(partial_factors(result, problem, region=number, **options))
        known = {row[0]: row for row in factors[1:]}
        values = by_label(region.design_point)
        alphas = by_label(region.alphas)
        is_scalar = {x: x in values and "[" not in x for x in alphas}
        rows = [
            known.get(
                x, (x, f"{alphas[x]:+z.2f}", "", f"{values[x]:.4g}" if is_scalar[x] else "", "")
            )
            for x in sorted(alphas, key=lambda name: -abs(alphas[name]))
        ]
        heading = "Input", "α", "Characteristic value", "Design value", "Partial factor"
        yield from _shortened(rows, heading)
    usual = "Characteristic values that were not given are"
    yield tag(
        "p",
        "α is positive for a resistance and negative for a load. "
        f"{usual if any(options.values()) else 'Characteristic values are'} the 5% quantile of a "
        "resistance and the 95% quantile of a load. The factors are for this result's own β, and "
        "none is given for an input whose α is nearly 0.",
        kind="note",
    )
    indices, errors = by_label(result.sobol_indices), by_label(result.sobol_errors)
    names = sorted(indices, key=lambda name: -np.nan_to_num(indices[name]))
    rows = [(x, _number(indices[x], ".2g"), _number(errors[x], ".1g")) for x in names]
    yield tag("h3", "First-order Sobol indices of failure")
    yield from _shortened(rows, ("Input", "Index", "Standard error"))


def _pictures(result: Result, problem: Problem, target_beta: float | None) -> Iterator[Html]:
    if not (pictures := list(pictures_of(result, problem, target_beta))):
        return
    yield tag("h2", "Pictures")
    if importlib.util.find_spec("matplotlib") is None:
        yield tag("p", "There are none, because matplotlib was not installed.", kind="note")
        return
    yield from (figure(each.as_data_url(), each.caption) for each in pictures)


def _model(problem: Problem, result: Result) -> Iterator[Html]:
    yield tag("h2", "Inputs and model")
    found = inputs_in(problem)
    if isinstance(result, TimeVariantResult):
        time = (origin_of(result) or {}).get("options", {}).get("variable", "t")
        found["inputs"] = [each for each in found["inputs"] if each["name"] != time]
    heading, *rows = input_rows(found)
    yield table(rows, [name.capitalize() for name in heading])
    title, rows = correlation_rows(found)
    yield from [tag("h3", title), table(rows)] if rows else [tag("p", "No correlation is given.")]
    limit_state = limit_state_of(problem)
    rows = [("Limit state", limit_state.in_words() if limit_state.rule else _name_of(problem.g))]
    rows += [("Model", _name_of(problem.model))] * (problem.model is not None)
    yield table([*rows, ("A NaN from g", f'on_nan="{problem.on_nan}"')])


def _method(result: Result) -> Iterator[Html]:
    yield tag("h2", "Method")
    rows = [("Calls of g", f"{result.n_calls:,}")]
    if math.isfinite(result.cov):
        rows.append(("Coefficient of variation", f"{result.cov:.3g}"))
    if not isinstance(result, TimeVariantResult):
        rows += [(name[:1].upper() + name[1:], text) for name, text in details_of(result)]
    origin = origin_of(result)
    if origin is None:
        unknown = "not recorded, as for a result from jit, vmap or an earlier release"
        rows = [("Result", type(result).__name__), ("Options and seed", unknown), *rows]
    else:
        options = ", ".join(f"{name}={x}" for name, x in origin["options"].items())
        seed = "none is needed" if origin["key"] is None else f"the key {origin['key']}"
        seed = seed if origin["seed"] is None else str(origin["seed"])
        rows = [("Method", origin["method"]), ("Options", options), ("Seed", seed), *rows]
    used = origin["versions"] if origin else versions()
    label = "Versions" if origin else "Versions that wrote this page"
    rows.append((label, ", ".join(f"{name} {version}" for name, version in used.items())))
    yield table([*rows, ("Written on", datetime.date.today().isoformat())])


def _shortened(rows: tables.Rows, heading: tuple[str, ...]) -> Iterator[Html]:
    yield table(rows[:_MOST_ROWS], heading)
    if len(rows) > _MOST_ROWS:
        yield tag("p", f"These are the largest {_MOST_ROWS} of {len(rows):,}.", kind="note")


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "unknown"


def _name_of(function: Any) -> str:
    inner = getattr(function, "fn", function)
    name = getattr(inner, "__name__", type(inner).__name__).replace("<lambda>", "a function")
    version = getattr(function, "version", None)
    return name + ", a black box" * (inner is not function) + f", version {version}" * bool(version)
