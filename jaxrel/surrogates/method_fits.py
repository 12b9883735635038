"""The models that methods have fitted, as users get them from a result."""

import numpy as np

from jaxrel.settings import float64
from jaxrel.surrogates.embedding import Embedding
from jaxrel.surrogates.fits import FIT_KINDS, PLS, FittedSurrogate, holding, unwarped
from jaxrel.surrogates.gaussian_process import Kriging
from jaxrel.surrogates.local import LocalModel
from jaxrel.surrogates.model import FittedModel
from jaxrel.surrogates.pls_pce import PlsPce
from jaxrel.surrogates.widened import packed


class _LocalFits(FittedSurrogate):
    """Those of local subset simulation."""

    @property
    def length_scales(self) -> np.ndarray:
        """In units of a neighbourhood's radius."""
        return np.asarray(unwarped(self._model).lengths)

    @property
    def directions(self) -> np.ndarray:
        """(dimension, any) of the subspace in which neighbours are found."""
        directions = np.asarray(unwarped(self._model).directions)
        return directions[:, directions.any(axis=0)]


class _Embedding(FittedSurrogate):
    """That of SSER."""

    @property
    def coefficients(self) -> list[np.ndarray]:
        """Of each expansion, from the root on."""
        table = np.nan_to_num(np.asarray(unwarped(self._model).expansions.coefficients))
        return [row[row != 0] for row in table if row.any()]


def fit_of(model: FittedModel, output: int | None = None) -> FittedSurrogate:
    """A method's model, as users get it."""
    inner = unwarped(model)
    kinds: dict[type, type[FittedSurrogate]] = {
        PlsPce: PLS,
        LocalModel: _LocalFits,
        Embedding: _Embedding,
    }
    kind = kinds.get(type(inner), FittedSurrogate)
    if isinstance(inner, Kriging):
        kind = PLS if inner.has_subspace else FIT_KINDS[int(inner.kind)]
    with float64():
        return holding(kind, model, packed(model.predictor), None, output)
