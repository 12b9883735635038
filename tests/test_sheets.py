import datetime
import io
import zipfile
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrel as rel

SAMPLE = Path(__file__).parent / "samples" / "inputs.csv"
CLEAN = {
    "fy": rel.LogNormal(mean=355.5, cov=0.07),
    "E": rel.Normal(210000, 6300),
    "Q": rel.Gumbel(mean=1250.5, cov=0.35),
    "e": rel.Uniform(-0.015, 0.025),
    "L": 4.5,
}
CONTINENTAL = """\
Träger 3, Feld 2;;
;;;;;;

Nr.; Größe ;VERTEILUNG;Mittelwert [SI];Std. dev.;c.o.v.;lower bound;upper bound;Einheit
1;fy;log-normal;355,5;;7 %;;;N/mm²
;Lasten
2;E;Gauss;210.000;6\xa0300;3%;-;n/a;N/mm²

3;Q;Gumbel (max);1.250,5;;0,35;;;kN
4;e;rectangular;0,005;;;-1,5E-2;0,025;m
5;L;deterministic;4,5;0;;;;m
* geprüft
"""
HEADER = "name,distribution,mean,std,cov\n"
TWO = HEADER + "R,lognormal,5,,0.1\nS,normal,2,0.3\nT,normal,1,1\n"


def read(text, **options):
    return rel.read_inputs(io.StringIO(text), **options)


def workbook(sheets, formats=()):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cell, style in formats:
        book.worksheets[0][cell].number_format = style
    book.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def sample_rows():
    frame = pd.read_csv(SAMPLE)
    return [list(frame.columns), *frame.astype(object).where(frame.notna(), None).values.tolist()]


def test_a_clean_table():
    assert repr(rel.read_inputs(SAMPLE)) == repr(CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(("delimiter", "line_end"), [(";", "\r\n"), ("\t", "\r"), ("|", "\n")])
def test_the_same_table_as_people_save_it(encoding, delimiter, line_end, tmp_path):
    text = CONTINENTAL.replace(";", delimiter).replace("\n", line_end)
    (tmp_path / "inputs.csv").write_bytes(text.encode(encoding))
    assert repr(rel.read_inputs(tmp_path / "inputs.csv")) == repr(CLEAN)


def test_a_data_frame_with_or_without_the_names_as_its_index():
    for frame in (pd.read_csv(SAMPLE), pd.read_csv(SAMPLE, index_col=0).rename_axis(None)):
        assert repr(rel.read_inputs(frame.convert_dtypes())) == repr(CLEAN)


def test_a_workbook_with_a_cover_a_title_and_cells_in_percent():
    header, *rows = sample_rows()
    header[4] = "CoV (%)"
    rows[2][4] = 35
    sheets = {
        "Inputs": [["Beam 3"], [], *([None, *row] for row in (header, *rows))],
        "Cover": [[1]],
    }
    assert repr(rel.read_inputs(workbook(sheets, [("F4", "0.0%")]))) == repr(CLEAN)


@given(
    value=st.floats(-1e12, 1e12).map(lambda x: round(x, 2)),
    marks=st.sampled_from([".,", ",.", ", ", ".'", ",\u202f"]),
    minus=st.sampled_from("-−"),
)
def test_a_number_in_any_usual_spelling(value, marks, minus):
    text = f"{value:,.2f}".translate(str.maketrans(".,-", marks + minus))
    assert read(f"name;distribution;value\nc;constant;{text}")["c"] == value


@given(st.text(alphabet='RSn,;.\n"%-e0125 \t', max_size=40))
def test_any_text_is_read_or_refused_with_a_value_error(text):
    try:
        inputs = read(TWO + text)
    except ValueError as error:
        inputs = str(error)
    assert "the file" in inputs or list(inputs)[:3] == ["R", "S", "T"]


@pytest.mark.parametrize(
    ("table", "law"),
    [
        (
            "mean,cov,min\nx,truncated normal,5,0.2,3",
            "Truncated(dist=Normal(mean=5.0, cov=0.2), low=3.0, high=inf)",
        ),
        ("mean,sd,shift\nx,LN,5,1,2", "LogNormal(loc=2.0, mean=5.0, std=1.0)"),
        ("characteristic value,fractile,V\nx,N,30,5%,0.1", "Normal(cov=0.1, quantile(0.05)=30.0)"),
        ("shape,scale\nx,Weibull,2,3", "Weibull(concentration=2.0, scale=3.0)"),
        ("min,most likely,max\nx,triangular,1,2,4", "Triangular(low=1.0, mode=2.0, high=4.0)"),
        ("mean,variance\nx,normal,1,2.25", "Normal(mean=1.0, std=1.5)"),
        ("mean,cov\n,,[MPa],[%]\nx,normal,1,0.5", "Normal(mean=1.0, cov=0.005)"),
        ("mean,std,min\nx,gamma,2.1×10⁵,1D+3,0", "Gamma(mean=210000.0, std=1000.0)"),
        ("mean,std\nx,normal,3,0", "3.0"),
    ],
)
def test_the_ways_to_give_a_law(table, law):
    assert repr(read("name,distribution," + table)["x"]) == law


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER + "R,normal,5,,7", "row 2, column 'cov': 7 may be a percentage"),
        (HEADER + "R,normal,5,10%", "row 2, column 'std': a percentage may be of the mean"),
        (HEADER + "R,normal,5,1,0.1", "column 'cov': it gives a standard deviation of 0.5, not 1"),
        (HEADER + "\nR,lognromal,5,1", "row 3, column 'distribution'.*Did you mean 'lognormal'"),
        (HEADER + "R,,5,1", "column 'distribution': it is empty"),
        (HEADER + "R,normal,355 MPa,1", "column 'mean': '355 MPa' is not a number"),
        (HEADER + "R,normal,=2*3,1", "not evaluated"),
        (HEADER + "R,normal,5,-1", "row 2: Normal: std must be positive.*'mean', 'std'"),
        (HEADER + "R,normal,5", "row 2: a number is missing or too many, with 'mean' filled"),
        (HEADER + "R,constant,5,1", "a constant cannot have a spread"),
        (HEADER + "R,normal,5,1\nR,normal,6,1", "row 3, column A: 'R' is in row 2 too"),
        (HEADER + ",normal,5,1", "has no name"),
        (HEADER + "R,normal,5,5,,0,1", "decimal commas"),
        (HEADER + 'R,normal,5,"1\nS,normal,1,1', "quotation mark is not closed"),
        (HEADER, "no variable follows"),
        ("name;distribution;mean;std\nR;normal;1,250;100", "'1,250' may have a decimal mark or"),
        ("name,distribution,mu,sigma\nR,lognormal,5,1", "of the variable or of its logarithm"),
        ("name,distribution,mean,std,min\nR,lognormal,5,1,2", "may cut the law, shift it"),
        ("name,distribution,mean,average\nR,normal,5,1", "means the same as 'mean'"),
        ("name,distribution,min,max,mean\nR,uniform,0,2,1.5", "other cells give 1"),
        ("name,distribution,mean/nominal,cov\nR,normal,1.1,0.1", "with 'cov' filled in"),
        ("a,b\n1,2", "has no header row"),
        ("", "has no header row"),
        (TWO + ",R,S\nR,1,0.3\nS,0.4,1", "row 7, column B.*0.4 here, and 0.3 elsewhere"),
        (TWO + ",R,S\nR,4,0.3\nS,0.3,9", "with itself is 4"),
        (TWO + ",R,Z\nR,1,0.3", "row 5, column C: the label 'Z'"),
        (TWO + ",R,S\nR,1\nZ,0.3,1", "row 7, column A: the label 'Z'"),
        (TWO + "R,S,30", "between -1 and 1"),
        (TWO + "R,Z,0.3", "row 5"),
        (TWO + "Rank correlation\nR,S,0.3", "which kind of correlation"),
        (TWO + "c,constant,1\nR,c,0.3", "is a constant"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(text, words):
    with pytest.raises(ValueError, match=words):
        read(text)


def test_the_decimal_mark_can_be_named():
    text = "name;distribution;mean;std\nR;normal;1,250;100"
    assert [read(text, decimal=x)["R"].parameters["mean"] for x in ",."] == [1.25, 1250]


def test_an_unknown_column_of_numbers_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="'bias' holds numbers"):
        read("name,distribution,mean,std,bias\nR,normal,5,1,1.1")


PAIRS = {frozenset("RS"): 0.3, frozenset("ST"): -0.125}


def unordered(pairs):
    return {frozenset(pair): value for pair, value in pairs.items()}


@pytest.mark.parametrize(
    "text",
    [
        TWO + "\nCorrelations\n,T,S,R\nS,-0.125,1,0.3\nR,0,0.3,1\nT,1,-0.125,0",
        TWO + "rho,r,s,t\nr,1\ns,30 %,1\nt,,-0.125,1",
        TWO + "first,second,correlation\nS,R,0.3\nT,S,-0.125",
        "name,distribution,mean,std,R,S\nR,normal,5,1,1\nS,normal,2,1,0.3,1\nT,normal,1,1,,-0.125",
    ],
)
def test_correlations_are_matched_by_their_labels(text):
    inputs = read(text)
    assert list(inputs) == ["R", "S", "T"]
    assert unordered(inputs.correlation) == PAIRS


def test_correlations_in_a_table_of_their_own():
    apart = io.StringIO(";R;S;T\nR;1;0,3;0\nS;0,3;1;-0,125\nT;0;-0,125;1")
    assert unordered(read(TWO, correlation=apart).correlation) == PAIRS
    frame = pd.DataFrame([[1, 0.3], [0.3, 1]], list("SR"), list("SR"))
    assert read(TWO, correlation=frame).correlation == {("S", "R"): 0.3}
    with pytest.raises(ValueError, match="not tied to two variables"):
        read(TWO, correlation=pd.DataFrame(np.eye(3)))


def test_rank_correlations_on_another_sheet_beside_test_data():
    sheets = {
        "Tests": [["fy", "E"], [360, 2e5]],
        "Inputs": sample_rows(),
        "Spearman": [[None, "E", "fy"], ["E", 1], ["fy", 0.4, 1]],
    }
    inputs = rel.read_inputs(workbook(sheets))
    assert (inputs.copula.rank, inputs.copula.correlation) == ("spearman", {("fy", "E"): 0.4})


def test_a_problem_takes_the_tables_correlations_or_says_that_they_were_lost():
    inputs = read(TWO + "S,T,0.6")

    def last(inputs, **options):
        return rel.Problem(sum, inputs, **options).from_normal([0.0, 1.0, 0.0])["T"]

    inputs["R"] = rel.Normal(5.0, 1.0)
    for same in (inputs, inputs | {"k": 1.0}, inputs.copy(), jax.tree.map(np.array, inputs)):
        assert last(same) == pytest.approx(1.6)
    with pytest.raises(ValueError, match="this plain dict has lost"):
        last({**inputs})
    assert last({**inputs}, correlation={}) == 1


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("=B9*2", "sheet 'A', row 2, column 'Mean': its formula has no saved value"),
        (datetime.date(2024, 5, 1), "holds the datetime"),
        ("#DIV/0!", "is not a number"),
    ],
)
def test_a_workbooks_cell_that_is_no_number(value, words):
    rows = sample_rows()
    rows[1][2] = value
    with pytest.raises(ValueError, match=words):
        rel.read_inputs(workbook({"A": rows}))


def test_two_sheets_of_variables_need_a_choice():
    sheets = {"A": sample_rows(), "B": sample_rows()[:2]}
    with pytest.raises(ValueError, match="Choose one with sheet="):
        rel.read_inputs(workbook(sheets))
    assert list(rel.read_inputs(workbook(sheets), sheet="B")) == ["fy"]


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", data)
    return file.getvalue()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: zipped(bytes(51_000_000)), "over 50 MB"),
        (lambda: b" " * 51_000_000, "over 50 MB"),
        (lambda: zipped(b"<row r='1'><c/></row>" * 100_001), "over 100,000 rows"),
        (lambda: b"R,normal,1,1\n" * 100_001, "over 100,000 rows"),
        (lambda: zipped(b"text"), "cannot be read as an xlsx"),
        (lambda: workbook({"A": sample_rows()}).read()[:900], "cannot be read as an xlsx"),
        (lambda: b"\xd0\xcf\x11\xe0 and so on", "old or encrypted workbook"),
    ],
)
def test_a_file_that_is_too_large_or_of_another_kind(build, words):
    with pytest.raises(ValueError, match=words):
        rel.read_inputs(io.BytesIO(build()))
