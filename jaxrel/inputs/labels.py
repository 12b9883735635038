"""Labelled data, such as pandas's, is matched by its labels. No such package is imported."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

Labels = list[Any] | None


def labels_of(value: Any, axis: int = 0) -> Labels:
    """Of a Series, a DataFrame or an xarray DataArray; None if this axis has no labels."""
    if hasattr(value, "to_pandas") and hasattr(value, "dims"):
        value = value.to_pandas() if value.ndim in (1, 2) else None
    labels = getattr(value, ("index", "columns")[axis], None)
    if labels is None or callable(labels):  # A list's `index` is a method.
        return None
    return [label.item() if isinstance(label, np.generic) else label for label in labels]


def is_reordering(labels: Labels, wanted: Labels) -> bool:
    """Whether these are the same distinct labels in another order."""
    if labels is None or wanted is None or labels == wanted:
        return False
    return len(labels) == len(wanted) == len(set(labels)) and set(labels) == set(wanted)


def in_order_of(value: Any, rows: Labels, columns: Labels = None) -> Any:
    """`value`, rearranged along each axis on which it has these labels in another order."""
    array = value
    for axis, wanted in enumerate((rows, columns)):
        if is_reordering(own := labels_of(value, axis), wanted):
            assert own is not None
            places = {label: place for place, label in enumerate(own)}
            array = np.take(np.asarray(array), [places[label] for label in wanted or ()], axis)
    return array


def matched(values: dict[str, Any], rows: Labels = None) -> tuple[dict[str, Any], Labels]:
    """The values in the order of `rows`, or else of the first that has labels; and that order."""
    columns = None
    for value in values.values():
        rows = rows or labels_of(value)
        columns = columns or labels_of(value, 1)
    return {name: in_order_of(value, rows, columns) for name, value in values.items()}, rows


def matrix_labels(matrix: Any) -> Labels:
    """The inputs that a correlation matrix's rows stand for; None if it goes by position.

    An axis with the default labels 0, 1, … follows the other one.
    """
    rows, columns = (_unless_default(labels_of(matrix, axis)) for axis in (0, 1))
    for labels in (rows, columns):
        if repeated := [label for label, count in Counter(labels or ()).items() if count > 1]:
            raise ValueError(f"The correlation matrix has the label {repeated[0]!r} twice.")
    if rows and columns and set(rows) != set(columns):
        raise ValueError(
            f"The correlation matrix must have the same labels on both axes; got the rows {rows} "
            f"and the columns {columns}."
        )
    return rows or columns


def _unless_default(labels: Sequence[Any] | None) -> Labels:
    return None if labels is None or list(labels) == list(range(len(labels))) else list(labels)
