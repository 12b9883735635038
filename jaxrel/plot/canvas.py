"""What the pictures share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxrel.model.layout import Layout
from jaxrel.results.origin import origin_of
from jaxrel.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or new axes. matplotlib is imported only here, when it is needed."""
    return _new_figure().subplots() if ax is None else ax


def grid_of_axes(count: int) -> "list[Axes]":
    """On a new figure."""
    return panels_on(_new_figure(), count)


def panels_on(figure: Any, count: int) -> "list[Axes]":
    """In rows of up to three, for which the figure is sized."""
    n_columns = min(count, 3) if count != 4 else 2
    n_rows = -(-count // n_columns)
    figure.set_size_inches(max(2.6 * n_columns, 4.5), 2.3 * n_rows + 0.3)
    return [figure.add_subplot(n_rows, n_columns, number + 1) for number in range(count)]


def _new_figure() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("rel.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.figure(layout="constrained")


def option_of(result: object, name: str) -> str | None:
    """An option of the call that made the result, if that is known and is text."""
    value = (origin_of(result) or {}).get("options", {}).get(name)
    return value if isinstance(value, str) else None


def normal_labels(point: Any) -> list[str]:
    """For the two axes of standard normal space, from a physical point."""
    names = Layout.like(point).column_names() if isinstance(point, Mapping) else []
    if len(names) != 2:
        return ["u₁", "u₂"]
    return [f"{u} ({plain(name)})" for u, name in zip(("u₁", "u₂"), names, strict=True)]


def require(result: object, kind: type, source: str) -> None:
    """Raise unless `result` is a single result of this kind."""
    if not isinstance(result, kind) or (isinstance(result, Result) and result.log_pf.ndim):
        raise TypeError(f"This picture needs one result of {source}; got {type(result).__name__}.")


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")
