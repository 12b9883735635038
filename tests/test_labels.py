"""Labelled data is matched by its labels."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel
from helpers import U, tail
from jaxrel.studies.design import _scaled

INPUTS = {"R": rel.Normal(10.0, 1.0), "k": 1.0, "S": rel.Normal(4.0, 1.0), "T": U}
NAMES = ["R", "S", "T"]
MATRIX = np.array([[1, -0.6, 0.2], [-0.6, 1, 0.1], [0.2, 0.1, 1]])
FRAME = pd.DataFrame(MATRIX, NAMES, NAMES)
KINDS = {
    "pearson": lambda spec: {"correlation": spec},
    "gaussian": lambda spec: {"copula": rel.GaussianCopula(spec)},
    "student": lambda spec: {"copula": rel.StudentTCopula(spec, 4)},
}


def margin(x):
    return x["R"] - x["S"]


def values_of(spec, inputs=INPUTS):
    x = rel.Problem(margin, inputs, correlation=spec).from_normal(np.array([1.0, -2.0, 0.5]))
    return np.hstack(list(x.values())) if isinstance(x, dict) else x


def test_a_matrix_in_another_order_gives_the_right_pf():
    frame = pd.DataFrame(np.eye(3), list("TRS"), list("TRS"))
    frame.loc["R", "S"] = frame.loc["S", "R"] = -0.6
    pf = rel.form(rel.Problem(margin, INPUTS, correlation=frame), n_starts=1).pf
    assert pf == pytest.approx(tail(6 / 3.2**0.5), rel=1e-3)
    assert pf == pytest.approx(3.981e-4, rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@given(rows=st.permutations(NAMES), columns=st.permutations(NAMES))
def test_rows_and_columns_may_come_in_any_order(kind, rows, columns):
    found, expected = (
        jax.tree.flatten(rel.Problem(margin, INPUTS, **KINDS[kind](spec)))
        for spec in (FRAME.loc[rows, columns], MATRIX)
    )
    np.testing.assert_equal(found[0], expected[0])
    assert found[1] == expected[1]


def test_a_subset_and_elements_of_arrays():
    subset = FRAME.loc[["T", "R"], ["R", "T"]]
    np.testing.assert_array_equal(values_of(subset), values_of({("R", "T"): 0.2}))
    inputs = {"P": rel.Normal(0.0, 1.0, shape=2), "T": U}
    labels = pd.Index(["T", ("P", 1)], tupleize_cols=False)
    frame = pd.DataFrame([[1, 0.3], [0.3, 1]], labels, labels)
    np.testing.assert_array_equal(values_of(frame, inputs), values_of({(*labels,): 0.3}, inputs))


def test_default_labels_and_inputs_without_names_go_by_position():
    np.testing.assert_array_equal(values_of(pd.DataFrame(MATRIX)), values_of(MATRIX))
    headers_only = FRAME.loc[list("TRS"), list("TRS")].reset_index(drop=True)
    np.testing.assert_array_equal(values_of(headers_only), values_of(MATRIX))
    listed = [U, U, U]
    for frame in (FRAME, pd.DataFrame(MATRIX).loc[[2, 0, 1], [1, 2, 0]]):
        np.testing.assert_array_equal(values_of(frame, listed), values_of(MATRIX, listed))


@pytest.mark.parametrize(
    ("rows", "columns", "words"),
    [
        ("RSX", "RSX", "names 'X'"),
        ("RSk", "RSk", "names 'k'"),
        ("RSS", "RSS", "'S' twice"),
        ("RST", "RSX", "same labels"),
    ],
)
def test_bad_labels_are_refused(rows, columns, words):
    with pytest.raises(ValueError, match=words):
        values_of(pd.DataFrame(MATRIX, list(rows), list(columns)))


def test_parameters_and_bounds_follow_the_first_that_has_labels():
    means = pd.Series({"a": 1.0, "b": 2.0})
    stds = pd.Series({"b": 0.2, "a": 0.1})
    normal = rel.Normal(means, stds)
    assert normal.parameters["std"].tolist() == [0.1, 0.2]
    assert rel.Truncated(normal, low=stds).parameters["low"].tolist() == [0.1, 0.2]
    point, parameters_at = _scaled(means, (stds, 3.0))
    np.testing.assert_allclose(parameters_at(0 * point), [0.1, 0.2])


def test_a_fields_lengths_and_weights_follow_its_points():
    points = pd.DataFrame({"x": [0.0, 1, 3], "z": [0.0, 2, 1]}, index=list("abc"))
    weights = pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
    lengths = pd.Series({"z": 1.0, "x": 5.0})
    fields = (
        rel.RandomField(U, points, correlation_length=lengths, weights=weights),
        rel.RandomField(U, points.to_numpy(), correlation_length=[5, 1], weights=[1, 2, 3]),
    )
    np.testing.assert_allclose(*(x.from_normal(np.ones(x.dimension)) for x in fields), rtol=1e-5)
    with pytest.raises(ValueError, match="order of points"):
        rel.RandomField(rel.Normal(weights, 1.0), points, correlation_length=1.0)


def test_a_series_of_parameters_runs_along_a_tables_columns():
    means = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]], ["top", "base"], ["a", "b"])
    stds = pd.Series({"b": 0.2, "a": 0.1})
    normal = rel.Normal(means, stds)
    assert normal.parameters["std"].tolist() == [0.1, 0.2]
    assert rel.Truncated(normal, low=stds).parameters["low"].tolist() == [0.1, 0.2]
    low = rel.Truncated(normal, low=means.iloc[::-1, ::-1]).parameters["low"]
    np.testing.assert_array_equal(low, means)
    assert rel.Normal(stds, means).parameters["std"].tolist() == [[2, 1], [4, 3]]


def test_parameters_whose_labels_match_in_part_do_not_contradict_them():
    means = pd.Series({"a": 1.0, "b": 2.0, "c": 3.0})
    with pytest.raises(ValueError, match="std has the label 'c' where"):
        rel.Normal(means, pd.Series({"c": 0.3, "b": 0.2, "A": 0.1}))
    for labels in (list("Abc"), list("xyz"), None):
        stds = pd.Series([0.1, 0.2, 0.3], labels)
        assert rel.Normal(means, stds).parameters["std"].tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize("labels", [NAMES, [1, 2, 3], [7, 0, 1]], ids=str)
@pytest.mark.parametrize("place", [lambda x: x, lambda x: {"P": x}], ids=["alone", "named"])
def test_a_matrix_may_use_the_labels_of_an_inputs_parameters(place, labels):
    inputs = place(rel.Normal(pd.Series([10.0, 4.0, 0.0], labels), 1.0))
    frame = pd.DataFrame(MATRIX, labels, labels)
    for spec in (frame, frame.iloc[[2, 0, 1], [1, 2, 0]]):
        np.testing.assert_array_equal(values_of(spec, inputs), values_of(MATRIX, inputs))
    with pytest.raises(ValueError, match="names 'X'"):
        values_of(frame.rename(index={labels[0]: "X"}, columns={labels[0]: "X"}), inputs)


def test_a_label_that_two_inputs_have_is_refused():
    pair = rel.Normal(pd.Series({"R": 10.0, "S": 4.0}), 1.0)
    frame = FRAME.loc[list("TSR"), list("TSR")]
    np.testing.assert_array_equal(
        values_of(frame, {"P": pair, "T": U}), values_of(MATRIX, {"P": pair, "T": U})
    )
    with pytest.raises(ValueError, match="label of 2 random scalars"):
        values_of(frame, {"P": pair, "Q": pair, "T": U})
