"""Labelled data, such as pandas's, is matched by its labels. No such package is imported."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

Labels = list[Hashable] | None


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


def in_order_of(value: object, rows: Labels, columns: Labels = None) -> Any:
    """`value`, rearranged along each axis on which it has these labels in another order."""
    array = value
    for axis, wanted in enumerate((rows, columns)):
        if is_reordering(own := labels_of(value, axis), wanted):
            assert own is not None
            places = {label: place for place, label in enumerate(own)}
            array = np.take(np.asarray(array), [places[label] for label in wanted or ()], axis)
    return array


def matched(
    owner: str, values: dict[str, Any], rows: Labels = None, last: Labels = None
) -> tuple[dict[str, Any], Labels, Labels]:
    """The values in one order, and the labels of their last two axes in that order.

    It is the order given, or else that of the first value with labels. As in pandas, a Series runs
    along a DataFrame's columns.
    """
    arranged = {}
    for name, value in values.items():
        first = labels_of(value)
        second = labels_of(value, 1)
        if second is None:
            last = last or first
            axes = [(first, last)]
        else:
            rows = rows or first
            last = last or second
            axes = [(first, rows), (second, last)]
        for own, wanted in axes:
            _require_no_clash(f"{owner}: {name}", own, wanted)
        arranged[name] = in_order_of(value, *(wanted for _, wanted in axes))
    return arranged, rows, last


def _require_no_clash(owner: str, own: Labels, wanted: Labels) -> None:
    """Labels that match only in part go by position, which must not contradict them."""
    own = _unless_default(own)
    wanted = _unless_default(wanted)
    if not (own and wanted) or len(own) != len(wanted) or is_reordering(own, wanted):
        return
    known = set(wanted)
    for label, expected in zip(own, wanted, strict=True):
        if label is not expected and label in known and label != expected:
            raise ValueError(
                f"{owner} has the label {label!r} where an earlier parameter has {expected!r}, and "
                "their labels are not the same distinct ones. Give both the same labels, or pass "
                ".to_numpy() to go by position."
            )


def matrix_labels(matrix: object) -> Labels:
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


def _unless_default(labels: Sequence[Hashable] | None) -> Labels:
    return None if labels is None or list(labels) == list(range(len(labels))) else list(labels)
