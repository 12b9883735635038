"""What every result says of what governs its failures."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from jaxrel import checks, tables
from jaxrel.results.governing.analysis import Analysis, Planes, Sampled

_MOST_SHOWN = 6
_MOST_REGIONS_SHOWN = 4
_LEAST_SHARE_SHOWN = 0.005


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FailureRegion(tables.Tabular):
    """One part of the failure domain, such as one mode of failure. A result's `regions` lists them.

    Attributes:
        share: The region's share of pf.
        beta: The distance of its design point from the origin of standard normal space.
        alphas: Its α factors, in the form of `Result.alphas`.
        design_point: The inputs' values at its likeliest failure, in the form that g receives.
        normal_point: That point in standard normal space, as `problem.from_normal` takes it.
    """

    share: float
    beta: float
    alphas: Any
    design_point: Any
    normal_point: np.ndarray

    def _summary(self) -> tuple[str, tables.Rows]:
        title = f"FailureRegion with {self.share:.1%} of pf, at beta {self.beta:.3f}"
        return title, _rows_of(self)


class WhatGoverns(abc.ABC):
    """Each answer has the form that g receives, less the constants of a dict."""

    _why_not_kept: ClassVar[str] = (
        "it keeps no failures in standard normal space. It was stored by an earlier release, is a "
        "part of another result, or is of a method without failure_samples. A new run has them"
    )

    @abc.abstractmethod
    def _failures_kept(self) -> Sampled | Planes | None: ...

    @property
    def alphas(self) -> Any:
        """The α factors, which say how much each input's scatter matters for failure.

        They are those of the most probable failure region, and their squares sum to 1. They have
        the form that g receives, less the constants of a dict. As in the Eurocodes, α is positive
        for a resistance and negative for a load. All are NaN where there is no estimate, or where
        failures lie all around the origin.
        """
        analysis = self._required("alphas")
        return analysis.by_input(analysis.found.alphas[..., 0, :])

    @property
    def design_point(self) -> Any:
        """The inputs' values at the likeliest failure, in the form of `alphas`."""
        analysis = self._required("design_point")
        return analysis.physical(analysis.found.values[..., 0, :])

    @property
    def regions(self) -> list[FailureRegion]:
        """The separate failure regions of one run, from the most probable on.

        It is not available under `jit` or `vmap`.
        """
        analysis = self._required("regions")
        found = analysis.found
        if checks.is_traced(found) or found.shares.ndim > 1:
            raise TypeError("regions is for one run, outside jax.jit and jax.vmap.")
        return [
            FailureRegion(
                share=float(found.shares[row]),
                beta=float(found.betas[row]),
                alphas=analysis.by_input(found.alphas[row]),
                design_point=analysis.physical(found.values[row]),
                normal_point=found.normal_points[row],
            )
            for row in np.flatnonzero(~np.isnan(found.shares))
        ]

    @property
    def sobol_indices(self) -> Any:
        """For each input, the share of the variance of failure that knowing it would remove.

        These are first-order Sobol indices of the indicator of failure, in the form of `alphas`.
        For a rare failure they are tiny, unless one input nearly decides alone.
        """
        analysis = self._required("sobol_indices")
        return analysis.by_input(analysis.found.sobol_indices)

    @property
    def sobol_errors(self) -> Any:
        """The standard errors of `sobol_indices`."""
        analysis = self._required("sobol_errors")
        return analysis.by_input(analysis.found.sobol_errors)

    @functools.cached_property
    def _analysis(self) -> Analysis | None:
        source = self._failures_kept()
        return None if source is None else Analysis.of(source)

    def _required(self, name: str) -> Analysis:
        if self._analysis is None:
            raise ValueError(f"This result has no {name}: {self._why_not_kept}.")
        return self._analysis


def analysis_of(result: WhatGoverns) -> Analysis | None:
    """None if it keeps no failures."""
    return result._analysis


def why_not_kept(result: WhatGoverns) -> str:
    """The reason that it would give for having no α."""
    return result._why_not_kept


def governing_entries(result: WhatGoverns) -> dict[str, Any]:
    """For `to_dict`."""
    names = ["alphas", "design_point", "sobol_indices", "sobol_errors", "regions"]
    if (analysis := result._analysis) is None:
        return dict.fromkeys(names)
    is_one_run = analysis.found.shares.ndim == 1
    return {x: getattr(result, x) if is_one_run or x != "regions" else None for x in names}


def governing_rows(result: WhatGoverns) -> list[tuple[str, str]]:
    """For the printout of one run that has an estimate."""
    if result._analysis is None:
        is_usual = result._why_not_kept is WhatGoverns._why_not_kept
        return [("alphas", "not kept with this result, nor its design point")] * is_usual
    rows: list[tuple[str, str]] = []
    regions = result.regions
    regions = regions[:1] + [each for each in regions[1:] if each.share >= _LEAST_SHARE_SHOWN]
    for number, region in enumerate(regions[:_MOST_REGIONS_SHOWN], 1):
        if len(regions) > 1:
            rows.append((f"region {number} of {len(regions)}", f"{region.share:.1%} of pf"))
        rows += [("  " * (len(regions) > 1) + name, text) for name, text in _rows_of(region)]
    indices, errors = (by_label(x, np.max) for x in (result.sobol_indices, result.sobol_errors))
    if largest := [name for name in _largest(indices) if np.isfinite(indices[name])]:
        shown = (
            f"{name} {indices[name]:.2g}" + f" +/- {errors[name]:.1g}" * (errors[name] < np.inf)
            for name in largest[: _MOST_SHOWN // 2]
        )
        rows.append(("Sobol indices", ", ".join(shown)))
    return rows


def by_label(by_input: Any, whole: Callable[[Any], Any] | None = None) -> dict[str, float]:
    """Each number under a label such as "R" or "x[2]".

    With `whole`, a named input that has several gets that function of them, as "name[:]", unless
    it is the only input.
    """
    labelled: dict[str, float] = {}
    is_named = isinstance(by_input, Mapping)
    for name, entry in by_input.items() if is_named else [("x", by_input)]:
        if isinstance(entry, Mapping):
            labelled |= {f"{name}.{inner}": x for inner, x in by_label(entry, whole).items()}
        elif whole and is_named and len(by_input) > 1 and np.size(entry) > 1:
            labelled[f"{name}[:]"] = float(whole(entry))
        else:
            elements = np.ndenumerate(jax.device_get(entry))
            labelled |= {name + str(list(at)) * bool(at): float(x) for at, x in elements}
    return labelled


def _largest(labelled: dict[str, float]) -> list[str]:
    return sorted(labelled, key=lambda name: -abs(labelled[name]))[:_MOST_SHOWN]


def _rows_of(region: FailureRegion) -> list[tuple[str, str]]:
    if np.isnan(region.beta):
        return [("alphas", "none, since failures lie in all directions")]
    alphas = by_label(region.alphas, np.linalg.norm)
    values = by_label(region.design_point, np.mean)
    names = _largest(alphas)
    # An array's α is the length of its elements', which has no sign.
    shown = [f"{x} {alphas[x]:{'-' if x.endswith('[:]') else '+'}z.2f}" for x in names]
    rest = f", and {len(alphas) - len(names)} more" * (len(alphas) > len(names))
    scalars = [f"{x} {values[x]:.4g}" for x in names if x in values and not x.endswith("[:]")]
    rows = [("alphas", ", ".join(shown) + rest)]
    return rows + [("design point", ", ".join(scalars))] * bool(scalars)
