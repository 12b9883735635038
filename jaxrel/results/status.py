"""How a run ended, and what to do about it."""

from __future__ import annotations

import enum

import jax.numpy as jnp
from jax import Array


class ReliabilityWarning(UserWarning):
    """The warning that a result is not `ok`. Its message says why, and what to change."""


class Status(enum.IntEnum):
    """How a run ended. `Status(int(result.status)).message` gives the cause and the remedy.

    The numbers never change.

    Attributes:
        OK: The run converged, and found nothing wrong.
        MODEL_NAN: g returned NaN, which was counted as failure and is not negligible.
        NO_FAILURE: No sample failed, so there is no estimate.
        STALLED: g stopped falling before it reached 0, so there is no estimate.
        MAX_LEVELS: The levels ran out.
        MAX_CALLS: The budget of calls was spent before the run converged.
        POOR_MIXING: Nearly all samples descend from one ancestor.
        INVALID_PARAMETER: A traced constant, parameter or correlation is illegal.
        RUNS_FAILED: Some runs of a study ended without an estimate or with a fault.
        NOT_MONOTONE: Failure is not monotone in the variable of `susi`, or in the scale of
            `robust_susi`.
        OUT_OF_RANGE: The variable has weight outside the range that the run covered.
        ROUGH_MODEL: g jumps at the limit state, which the surrogate cannot follow.
        HEAVY_WEIGHTS: A few importance weights or lines dominate, so pf may be too low.
        DISAGREEMENT: A search of `estimate` found much more failure than the final estimate allows.
        NO_DESIGN_POINT: FORM did not converge to the nearest point of g = 0.
        SHARP_CURVATURE: The limit state bends too sharply for SORM's formula.
        NO_DERIVATIVE: g jumps or is flat at the limit state, so derivatives of pf are NaN.
        TARGET_MISSED: The independent check of a design or a solution did not meet the target.
        LOW_PRECISION: g needs float64, which it could not be given under `jit`, `vmap` or `grad`.
        NAN_NEAR_FAILURE: The skipped calls cluster near failure, so pf may be too low.
        UNSEEN_OUTCOME: A discrete input has an outcome that matters, and was too rare to be drawn.
        HIDDEN_STEPS: g changes in steps that FORM's gradient does not show.
        NOISY_MODEL: g is too rough for finite differences.
        NAN_GRADIENT: g is finite where its derivatives are not, which stopped the search.
        POOR_SURROGATE: True calls do not bear the surrogate out.
        HIDDEN_REGION: g was seen to fail nearer the origin than the estimate allows for.
        NO_EVIDENCE: No sample of the inputs agreed with the observations.
        NAN_LIKELIHOOD: The log-likelihood was NaN or +inf.
        NO_SOLUTION: β does not cross the target within the bounds of `solve_for`.
    """

    OK = 0
    MODEL_NAN = 1
    NO_FAILURE = 2
    STALLED = 3
    MAX_LEVELS = 4
    MAX_CALLS = 5
    POOR_MIXING = 6
    INVALID_PARAMETER = 7
    RUNS_FAILED = 8
    NOT_MONOTONE = 9
    OUT_OF_RANGE = 10
    ROUGH_MODEL = 11
    HEAVY_WEIGHTS = 12
    DISAGREEMENT = 13
    NO_DESIGN_POINT = 14
    SHARP_CURVATURE = 15
    NO_DERIVATIVE = 16
    TARGET_MISSED = 17
    LOW_PRECISION = 18
    NAN_NEAR_FAILURE = 19
    UNSEEN_OUTCOME = 20
    HIDDEN_STEPS = 21
    NOISY_MODEL = 22
    NAN_GRADIENT = 23
    POOR_SURROGATE = 24
    HIDDEN_REGION = 25
    NO_EVIDENCE = 26
    NAN_LIKELIHOOD = 27
    NO_SOLUTION = 28

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The run converged.",
    Status.MODEL_NAN: (
        "g returned NaN, which was counted as failure (see n_nan). Mend g, or say what NaN means "
        'with Problem(..., on_nan="fail") or on_nan="safe". For a solver that crashes for reasons '
        'of its own, use on_nan="skip".'
    ),
    Status.NO_FAILURE: (
        "No sample failed, so there is no estimate; interval() gives an upper bound. "
        "Raise n_samples (for a surrogate, n_initial), or use subset_simulation."
    ),
    Status.STALLED: (
        "g stopped falling before it reached 0, so there is no estimate; interval() gives an upper "
        "bound. Failure may be impossible. If it is not, raise n_samples, remove plateaus from g, "
        "or use float64."
    ),
    Status.MAX_LEVELS: (
        "Failure was not reached within max_levels, so there is no estimate; interval() gives an "
        "upper bound. Failure may be impossible. If it is not, raise max_levels."
    ),
    Status.MAX_CALLS: (
        "The budget of calls was spent before the run converged; interval() shows what is known. "
        "Raise max_calls (or n_samples, where that is the budget)."
    ),
    Status.POOR_MIXING: (
        "Nearly all samples descend from one ancestor, so neither pf nor its error can be trusted. "
        "Raise n_samples."
    ),
    Status.INVALID_PARAMETER: (
        "A constant is NaN, a parameter is illegal or a correlation is unattainable, so there is "
        "no estimate. Build the problem outside jit and vmap to see which. A nearly singular "
        "correlation matrix needs float64."
    ),
    Status.NOT_MONOTONE: (
        "Failure was seen not to be monotone in the variable (for robust_susi, in the scale), so "
        "pf may be too low. Narrow the bounds, check failure_grows, choose another variable, or "
        "use subset_simulation."
    ),
    Status.OUT_OF_RANGE: (
        "The variable has weight outside the range that was covered, so pf is only an upper "
        "estimate; interval() allows for that. Widen the bounds, or raise n_samples."
    ),
    Status.ROUGH_MODEL: (
        "g jumps at the limit state, or stops at 0, which the surrogate cannot follow. So neither "
        "pf nor its error can be trusted. Return a margin that passes smoothly through 0, or use "
        "local_subset_simulation or subset_simulation."
    ),
    Status.HEAVY_WEIGHTS: (
        "A few importance weights dominate, or known failures lie where the proposal hardly goes, "
        "so pf may be too low and its error too small. Raise n_components or batch_size (for lines "
        "and directions, n_samples), or use rel.estimate or subset_simulation. Sequential "
        "importance sampling needs shift=True."
    ),
    Status.DISAGREEMENT: (
        "A search found much more failure than the final estimate allows, so pf may be too low; "
        "parts shows each. Compare long runs of subset_simulation and robust_susi."
    ),
    Status.NO_DESIGN_POINT: (
        "The search did not converge to the nearest point of g = 0. Failure may be impossible, or "
        "g may have a kink or a jump there. Give starts=, raise max_iterations, or use "
        "rel.estimate."
    ),
    Status.SHARP_CURVATURE: (
        "At a design point the limit state bends toward the origin almost as much as a sphere, so "
        "the second-order formula fails. Use rel.estimate."
    ),
    Status.NO_DERIVATIVE: (
        "g jumps or is flat at the limit state, so derivatives of pf through g are NaN. Return a "
        "margin that passes smoothly through 0. For distribution parameters, rel.sensitivities "
        "needs no derivative of g."
    ),
    Status.TARGET_MISSED: (
        "The independent check did not meet target_beta. For a design, widen the bounds, or raise "
        "n_steps or n_samples. For solve_for, beta may jump at that value; see history."
    ),
    Status.LOW_PRECISION: (
        "g overflows or loses its digits in float32, so pf may be far off. Call "
        'jax.config.update("jax_enable_x64", True) first, or choose units nearer to 1.'
    ),
    Status.NAN_NEAR_FAILURE: (
        "The skipped calls cluster near failure, so pf may be too low; interval() allows for any "
        'of them being failures. Mend g, or use on_nan="fail" if a crash means failure.'
    ),
    Status.UNSEEN_OUTCOME: (
        "A discrete input has an outcome that is too rare for this run to draw, and likely enough "
        "to matter, so pf may be far too low. Use rel.estimate, or make that input a constant and "
        "weigh one run for each outcome by its probability."
    ),
    Status.HIDDEN_STEPS: (
        "g changes in steps that its gradient does not show, as with a discrete input, rounding or "
        "a table, so pf and importance may be far off. Use rel.estimate. If the steps are fine, "
        "rel.BlackBox(g) gets finite differences that span them."
    ),
    Status.NOISY_MODEL: (
        "Noise, rounding or a discrete input makes g too rough for finite differences, so pf may "
        "be far off. Leave out step=, have the model read and print more digits, or use "
        "rel.estimate."
    ),
    Status.NAN_GRADIENT: (
        "g is finite where its derivatives are NaN or infinite, which stopped the search. A usual "
        "cause is sqrt, log or a power in the unused branch of jnp.where: give that branch a safe "
        "argument, pass rel.BlackBox(g) for finite differences, or use rel.estimate."
    ),
    Status.POOR_SURROGATE: (
        "True calls do not bear the surrogate out, so it may also hide failure that they did not "
        "reach. Return each failure mode as a component of a rel.Series, or use "
        "local_subset_simulation or subset_simulation."
    ),
    Status.HIDDEN_REGION: (
        "g was seen to fail nearer the origin than the estimate allows for, so pf may be far "
        "too low; design holds the point. Return each failure mode as a component of a rel.Series, "
        "or use rel.estimate."
    ),
    Status.NO_EVIDENCE: (
        "No sample of the inputs agreed with the observations, so there is no posterior. Check "
        "log_likelihood, raise n_samples, or give an exact observation a small error."
    ),
    Status.NAN_LIKELIHOOD: (
        "log_likelihood returned NaN or +inf, so there is no estimate. Return -inf for what is "
        'impossible. For a solver that crashes at random, use on_nan="skip".'
    ),
    Status.NO_SOLUTION: (
        "beta lies on one side of target_beta at both bounds; history shows it. Widen the bounds."
    ),
    Status.RUNS_FAILED: (
        "Some runs ended without an estimate or with a fault; runs.status says how each ended."
    ),
}


def described(status: Status) -> str:
    """Its name, and unless it is `OK` its message."""
    return status.name + (f": {status.message}" if status else "")


def first_that_applies(*cases: tuple[Array | bool, Status | Array]) -> Array:
    """Choose a method's status in compiled code: that of the first true condition, or else `OK`.

    Args:
        *cases: Pairs (condition, status), in order of precedence.
    """
    status = jnp.int32(Status.OK)
    for condition, outcome in reversed(cases):
        status = jnp.where(condition, jnp.int32(outcome), status)
    return status
