"""From the options `surrogate` and `surrogate_options` to the fitters that compete."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxrel import checks
from jaxrel.active.design import ExperimentalDesign
from jaxrel.active.input_tables import spaces_of
from jaxrel.surrogates.fits import PLS, GaussianProcess, PCKriging, PolynomialChaos
from jaxrel.surrogates.fitting import NAMES, Form, KrigingFitter
from jaxrel.surrogates.foreign import ForeignFitter
from jaxrel.surrogates.selection import Contest, Fitter

# Beyond this dimension a process's own length scales are too many, and a subspace competes.
_LARGEST_WITHOUT_PLS = 25
_CLASSES = {
    GaussianProcess: "gaussian_process",
    PCKriging: "pc_kriging",
    PolynomialChaos: "polynomial_chaos",
    PLS: "pls_polynomial_chaos",
}


def fitters_for(
    design: ExperimentalDesign, surrogate: Any, options: Mapping[str, Any] | None
) -> Callable[[int], Fitter]:
    """The checked options, as a function that makes a fitter for a number of outputs."""
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"surrogate_options must be a dict; got {options!r}.")
    options = dict(options or {})
    if isinstance(surrogate, type) and surrogate in _CLASSES:
        surrogate = _CLASSES[surrogate]
    if not isinstance(surrogate, str):
        return _users_fitter(surrogate, options)
    if checks.one_of("surrogate", surrogate, ("auto", *NAMES)) != "auto":
        forms = [Form.checked(surrogate, options)]
    else:
        names = ["gaussian_process", "pc_kriging"]
        if design.dimension > _LARGEST_WITHOUT_PLS:
            names += ["pls_gaussian_process", "polynomial_chaos"]
        else:
            names += ["rotated_gaussian_process"]
        checks.known_options("surrogate_options", options, {x for n in names for x in NAMES[n]})
        forms = [
            Form.checked(name, {x: options[x] for x in options if x in NAMES[name]})
            for name in names
        ]
    spaces = spaces_of(design.problem, design.squeezes)

    def new_fitter(n_outputs: int) -> Fitter:
        # A sparse trend or a subspace suits one output, and not the others that share it.
        rivals = forms if n_outputs == 1 else forms[:1]
        return Contest([KrigingFitter(form, space) for form in rivals for space in spaces])

    return new_fitter


def plain_fitter(design: ExperimentalDesign, form: Form) -> Callable[[int], Fitter]:
    """One form in standard normal space, with bounded inputs on their own scale."""
    space = spaces_of(design.problem, design.squeezes)[0]
    return lambda _: Contest([KrigingFitter(form, space)])


def _users_fitter(surrogate: Any, options: dict[str, Any]) -> Callable[[int], Fitter]:
    if not (hasattr(surrogate, "fit") or callable(surrogate)):
        raise TypeError(
            "surrogate must be a name, an object with fit(x, y), or such a function; "
            f"got {surrogate!r}."
        )
    return lambda _: ForeignFitter(surrogate, options)
