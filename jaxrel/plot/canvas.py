"""What the pictures share."""

from typing import TYPE_CHECKING

from jaxrel.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or new axes. matplotlib is imported only here, when it is needed."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("rel.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def require(result: object, kind: type, source: str) -> None:
    """Raise unless `result` is a single result of this kind."""
    if not isinstance(result, kind) or (isinstance(result, Result) and result.log_pf.ndim):
        raise TypeError(f"This picture needs one result of {source}; got {type(result).__name__}.")


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")
