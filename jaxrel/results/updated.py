"""The result of Bayesian updating."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrel.results.method_result import MethodResult
from jaxrel.results.status import Status


class UpdateResult(MethodResult):
    """The result of `update`. Its `pf` is conditional on the observations.

    It has no `alphas` or `design_point`, which are defined for standard normal inputs. Compare
    `failure_samples` with `posterior_samples` instead.

    Attributes:
        prior: The `SubsetResult` without the observations.
        posterior_samples: `n_samples` points of the posterior, in the form that g receives, with a
            leading axis.
        log_evidence: The logarithm of `evidence`, which is the likelihood's mean under the prior.
        evidence_cov: The coefficient of variation of `evidence`.
        n_levels: The number of levels toward the posterior, and from there toward failure.
        n_likelihood_calls: The number of evaluations of the likelihood. `n_calls` counts those of
            g, for the prior and the posterior together.
        failure_samples: Points of the posterior that fail, in the same form.
    """

    prior: Any = None
    posterior_samples: Any
    log_evidence: Array
    evidence_cov: Array
    n_levels: Array
    n_likelihood_calls: Array
    _why_not_kept: ClassVar[str] = (
        "they are defined in standard normal space, where a posterior is not standard. Compare "
        "failure_samples with posterior_samples, or ask result.prior"
    )

    @property
    def evidence(self) -> Any:
        """The probability, or the density, of the observations before they were made."""
        is_wide = isinstance(self.log_evidence, np.ndarray)
        return np.exp(self.log_evidence) if is_wide else jnp.exp(self.log_evidence)

    def _failures_kept(self) -> None:
        return None

    def _own_entries(self) -> dict[str, Any]:
        return {"log_evidence": self.log_evidence, "prior": self.prior}

    def _details(self) -> list[tuple[str, str]]:
        status = Status(int(self.prior.status))
        before = f"{self.prior.pf:.3e}, beta {self.prior.beta:.3f}, cov {self.prior.cov:.2g}"
        return [
            ("pf before", before + f", {status.name}" * bool(status)),
            ("log evidence", f"{self.log_evidence:.3f} +/- {self.evidence_cov:.2g}"),
            ("levels", str(self.n_levels)),
        ]
