import csv
import datetime
import io

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxlr.errors import InputError
from jaxlr.inputs.sample import load_sample


@pytest.fixture
def read(tmp_path):
    def read(content, column="x", **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_sample(tmp_path / "data.csv", column, **options)

    return read


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    cents=st.lists(st.integers(1, 10**9), min_size=2, max_size=8),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"]),
    delimiter=st.sampled_from(",;\t"),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\xa0", ",")]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Repairs; all, 2024"], []], [["Durée"]], [["Exported", "2024"]]]),
    name=st.sampled_from(["durée", " DURÉE "]),
    alone=st.booleans(),
    spaced=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_values(
    read, cents, encoding, delimiter, marks, quoting, ending, title, name, alone, spaced
):
    rows = [*title, [name] if alone else ["id", name, "note"]]
    for index, amount in enumerate(cents):
        cell = f"{amount // 100:_}".replace("_", marks[0]) + f"{marks[1]}{amount % 100:02}"
        rows += [[cell] if alone else [index, cell, 'a, "b"; c'], *[[]] * spaced]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending).writerows(rows)
    assert read(text.getvalue().encode(encoding), "durée").values.tolist() == [amount / 100 for amount in cents]


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("x\n0:00:30\n26:01:02,5\n", {}, [30, 93662.5]),
        ("x\n1.250\n2.375\n", {}, [1.25, 2.375]),
        ("x\n1.250\n450\n", {"decimal": ","}, [1250, 450]),
        ("sep=;\nid;x\n1;1,5e3\n2;−2\n", {}, [1500, -2]),
        ("3\n4.5\n", {"column": None}, [3, 4.5]),
        ("время;y\n1,5;a\n2;b\n".encode("cp1251"), {"column": "Время"}, [1.5, 2]),
        ("x\n2024-12-31 23:59:00\n2025-01-01T00:00:30\n2025-01-01 00:01\n", {"instants": True}, [90, 30]),
        (workbook(notes=[["none"]], data=[["Title"], [], ["id", " X"], [1, 0.5], [], [2, "2,25"]]), {}, [0.5, 2.25]),
        (workbook(a=[["x"], [datetime.time(0, 1, 5)], [datetime.timedelta(hours=25)]]), {}, [65, 90000]),
        (workbook(a=[["x"], [1], [2]], b=[["x"], [3], [4]]), {"sheet": "B"}, [3, 4]),
    ],
    ids=lambda x: "" if isinstance(x, bytes) else None,
)
def test_forms(read, content, options, values):
    assert read(content, **options).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x\n1\n\nn/a\n2\n?\n", {}, r"row 4, column 'x': 'n/a' is not a number.*See also row 6"),
        ("id,x\n1,1\n2,\n3,3\n", {}, "row 3.*empty"),
        ("id,x\n1,1,5\n2,2,5\n", {}, "row 2 has 3 cells"),
        ("x,note\n2,a\n1,5,\n", {}, "row 3 has 3 cells"),
        ('x,note\n1,"a\n2,b\n3,c"\n4,d\n', {}, "row 2 opens a quote"),
        ("id,x\n1,1\n2,2\nTotal,3\n", {}, "row 4 is a summary"),
        ("x\n1,250\n2,375\n", {}, "row 2.*1.25 or 1250"),
        ("x\n450\n1.250\n", {}, "row 3.*1.25 or 1250"),
        ("x\n1.5\n2,5\n3.5\n", {}, "row 3.*another decimal mark"),
        ("x\n1:30\n2:45\n", {}, "row 2.*h:mm:ss"),
        ("x\n0:01:30\n45\n", {}, "row 3.*h:mm:ss"),
        ("x\n1\n10²\n", {}, "row 3.*not a number"),
        ("x\n1\n1e999\n", {}, "row 3.*not a number"),
        ("x\n1\n\x1b[2J\n", {}, r"row 3.*x1b\[2J"),
        ("x\n01/02/2024\n01/03/2024\n", {"instants": True}, "row 2.*day and month"),
        ("x\n1\n5\n3\n", {"instants": True}, "row 4.*earlier"),
        ("x,s\n1,1\n2,2\n", {"observed": "s"}, "row 3, column 's'.*censored"),
        ("x,x\n1,2\n3,4\n", {}, "2 columns are called"),
        ("id,hour\n1,2\n3,4\n", {"column": "hours"}, "Did you mean 'hour'"),
        ("id,x\n1,2\n3,4\n", {"column": None}, "several columns: id, x"),
        ("", {}, "empty"),
        (b"PK\x03\x04 cut short", {}, "not a readable .xlsx"),
        (workbook(a=[["x"], [1], ["=A2*2"], [3]]), {}, "row 3.*formula"),
        (workbook(a=[["x"], [1], [2]], b=[["x"], [3], [4]]), {}, "sheets a, b"),
    ],
    ids=lambda x: "" if isinstance(x, bytes) else None,
)
def test_faults_name_the_row_and_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x\n1,1\n2,2\n3,\n", "ends at row 3"),
        ("x\n1\n\n2\n", "Row 3 is empty"),
        ("x\n1\n2\n3\n4\n5\n15\n", "Row 7 is the sum"),
        ("x;y\n1,255;a\n2,375;b\n", "read as 1.255"),
    ],
)
def test_what_was_assumed_is_said(read, content, message):
    [warning] = read(content).warnings
    assert message in warning


def test_tied_instants_are_spread_over_a_tick():
    sample = load_sample([0, 1, 5, 5, 9], instants=True)
    assert sample.values == pytest.approx([1, 4 - 1 / 6, 1 / 3, 4 - 1 / 6])
    assert "1 of the 4 gaps" in sample.warnings[0]
