"""The result of the loop of active learning."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrel.results.learned import places_of
from jaxrel.results.surrogate import SurrogateResult
from jaxrel.surrogates.latent import choice_in_words


class ActiveLearningResult(SurrogateResult):
    """The result of `active_learning`, which also says how the estimate was reached.

    `active_kriging`, `gpss`, and `estimate` on a small budget return one too.

    Attributes:
        n_probes: The calls that looked for failure nearer the origin than what had been found.
        n_corrections: The calls that corrected the surrogate's pf by importance sampling.
        correction: The factor by which those calls changed pf. It is 1 if there were none.
    """

    n_probes: Array
    n_corrections: Array
    correction: Array
    _n_first: Array  # the first design's calls
    _choices: np.ndarray  # a row for each change of model: n_calls, the member, and its `choice`

    @property
    def method(self) -> Any:
        """The kind of surrogate that gave the estimate, in words. For many runs it is an array."""
        if self.log_pf.ndim:
            runs = (jax.tree.map(lambda x, i=i: x[i], self) for i in range(len(self.log_pf)))
            return np.array([run.method for run in runs])
        latest = {member: words for _, member, words in self._changes}
        model = "; ".join(dict.fromkeys(latest.values()))
        return model + (", corrected by importance sampling" if self.n_corrections else "")

    @property
    def steps(self) -> list[str]:
        """What one run did, in order, as a list of sentences."""
        self._require_one_run("steps")
        n_others = int(self._n_first) + int(self.n_probes) + int(self.n_corrections)
        steps = [f"Called g {self._n_first} times for a first design."]
        seen = set()
        for n_calls, member, words in self._changes:
            whose = "" if self._components is None else f" for {self._outputs_of(member)}"
            verb = "Changed to" if member in seen else "Chose"
            steps.append(f"{verb} {words}{whose} after {n_calls} calls.")
            seen.add(member)
        steps.append(f"Learned from {int(self.n_calls) - n_others} further calls.")
        if self.n_probes:
            steps.append(f"Probed {self.n_probes} times for failure nearer the origin.")
        if self.n_corrections:
            factor = f"{self.correction:.3g}"
            steps.append(f"Corrected pf by a factor of {factor} with {self.n_corrections} calls.")
        return steps

    @property
    def _changes(self) -> list[tuple[int, int, str]]:
        rows = np.asarray(self._choices)
        whole = rows[~np.isnan(rows[:, 0])].astype(int).tolist()
        return [(n_calls, member, choice_in_words(*choice)) for n_calls, member, *choice in whole]

    def _outputs_of(self, member: int) -> str:
        names = [name for name, (own, _) in places_of(self.surrogate).items() if own == member]
        if not names:
            return "the system"
        return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"

    def _own_entries(self) -> dict[str, Any]:
        return {"finished_by": self.method, "steps": None if self.log_pf.ndim else self.steps}

    def _details(self) -> list[tuple[str, str]]:
        parts = {"first design": self._n_first, "probes": self.n_probes}
        parts |= {"correction": self.n_corrections}
        parts = {"learning": self.n_calls - sum(parts.values()), **parts}
        spent = ", ".join(f"{name} {count:,}" for name, count in parts.items() if count)
        rows = [*super()._details(), ("calls for", spent or "nothing")]
        return rows + [("corrected by", f"a factor of {self.correction:.3g}")] * bool(
            self.n_corrections
        )
