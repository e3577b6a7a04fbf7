import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxlr.errors import InputError
from jaxlr.inputs.loading import load_sample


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
        ("id,x\n1,2\n2,\n3,N/A\n4,5\nTotal,7\nMean,3.5\n", {}, [2, 5]),
        ("x\n１.５\n2\n", {"column": None}, [1.5, 2]),
        ("id,x\n,(min)\n1,90\n2,30\n", {"unit": "h"}, [1.5, 0.5]),
        ("x\n90\n30\n", {"unit": "minutes", "time_format": "seconds"}, [1.5, 0.5]),
        ("x\n12:30\n", {"time_format": "h:mm", "unit": "hours"}, [12.5]),
        ("x\nmm:ss\n12:30\n", {}, [750]),
        ("x\n12:30\n0:07.5\n", {}, [750, 7.5]),
        ("x\n59:30\n1:00:10\n", {}, [3570, 3610]),
        ("x\n1 days 00:00:05\n", {}, [86405]),
        ("x\n12:30 AM\n11:00 am\n12:30 PM\n", {"instants": True, "unit": "hours"}, [10.5, 1.5]),
        ("x\n01/02/2024\n01/03/2024\n", {"instants": True, "time_format": "dmy", "unit": "days"}, [29]),
        ("x\n01/02/2024\n01/03/2024\n", {"instants": True, "time_format": "mdy", "unit": "days"}, [1]),
        ("x\n01.03.2024 9:00\n01.03.2024 9:02\n", {"instants": True}, [120]),
        ("x\n2024-03-31T01:30+01:00\n2024-03-31T03:30+02:00\n", {"instants": True}, [3600]),
        ("x\n45352.5\n45352.75\n", {"instants": True, "time_format": "days", "unit": "hours"}, [6]),
        ("x\n1\n7\n3\n", {"instants": True}, [2, 4]),
        ("x\n1\n3\n3\n7\n", {"instants": True, "zeros": "skip"}, [2, 4]),
        ("d,x\n990131,23:59:00\n990201,0:01:00\n", {"instants": True, "date": "d"}, [120]),
        ("d,x\n45352,23:59\n45353,0:01\n", {"instants": True, "date": "d"}, [120]),
        ("x\n23:00:00\n1:00:00\n", {"instants": True, "date": "2024-03-01", "unit": "h"}, [22]),
        ("x,e\n9:00:00,9:01:30\n23:59:00,0:01:00\n9:00:00,\n", {"end": "e"}, [90, 120]),
        ("x,e\n12/01/2024,13/01/2024\n", {"end": "e", "unit": "days"}, [1]),
        ("x,k\n1/2/2024,a\n1/3/2024,a\n1/13/2024,b\n", {"instants": True, "where": "k == 'a'"}, [86400]),
        ("x,s\n1,a\nbroken,b\n", {"where": "s != 'b'"}, [1]),
    ],
    ids=lambda x: "" if isinstance(x, bytes) else None,
)
def test_forms(read, content, options, values):
    assert read(content, **options).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x\n1\n\nsoon\n2\n?\n", {}, r"row 4, column 'x': 'soon' is not a number.*See also row 6"),
        ("id,x\n1,\n2,NA\n", {}, "no values in column 'x'"),
        ("id,x\n1,1,5\n2,2,5\n", {}, "row 2 has 3 cells"),
        ("x,note\n2,a\n1,5,\n", {}, "row 3 has 3 cells"),
        ('x,note\n1,"a\n2,b\n3,c"\n4,d\n', {}, "row 2 opens a quote"),
        ("id,x\n1,1\n2,2\nTotal,3\n3,4\n", {}, "row 4 seems to be a summary"),
        ("x\n1,250\n2,375\n", {}, "row 2.*1.25 or 1250"),
        ("x\n450\n1.250\n", {}, "row 3.*1.25 or 1250"),
        ("x\n1.5\n2,5\n3.5\n", {}, "row 3.*another decimal mark"),
        ("x\n1:30\n2:45\n", {}, 'row 2.*time_format to "h:mm" or "m:ss"'),
        ("x\n0:01:30\n45\n", {}, "row 3.*h:mm:ss"),
        ("x\n1\n10²\n", {}, "row 3.*not a number"),
        ("x\n1\n1e999\n", {}, "row 3.*not a number"),
        ("x\n1\n\x1b[2J\n", {}, r"row 3.*x1b\[2J"),
        ("x\n01/02/2024\n01/03/2024\n", {"instants": True}, "row 2.*day and month"),
        ("x\n13/02/2024\n02/14/2024\n", {"instants": True}, "row 3.*not a date in the order dmy"),
        ("x\n2024-02-28\n2024-02-30\n", {"instants": True}, "row 3.*not a valid date"),
        ("x\n2024-02-28 09:00Z\n2024-02-28 10:00\n", {"instants": True}, "row 3.*time zone"),
        ("x\n2024-02-28\n2024-02-29\n", {}, "row 2.*Set instants, or end"),
        ("x\n23:50:00\n23:58:00\n0:03:00\n", {"instants": True}, "row 4.*new day"),
        ("x\n" + "".join(f"{t}\n" for t in range(30)) * 2, {"instants": True}, "row 32.*new day"),
        ("x\n60\n90\n", {"unit": "minutes"}, "unit is unknown. Set time_format"),
        ("x\n60\n90\n", {"unit": "minuts"}, "Did you mean 'minutes'"),
        ("x,e\n9:00:00,8:59:00\n", {"end": "e"}, "row 2, column 'e'.*before its start"),
        ("x,e\n9:00:00,50\n", {"end": "e"}, "do not match"),
        ("x,u\n5,4\n", {"upper": "u"}, "row 2, column 'u'.*below the lower end"),
        ("x,n\n5,1\n6,0.5\n", {"count": "n"}, "row 3, column 'n'.*whole number"),
        ("x,s\n1,1\n2,\n", {"observed": "s"}, "row 3, column 's'"),
        ("x,s\n1,F\n2,F\n", {"observed": "s"}, "observed = \"s == 'F'\""),
        ("x,s\n1,served\n", {"where": "s == 'servd'"}, "holds in no row.*Did you mean 'served'"),
        ("x,s\n1,served\n", {"where": "s == served"}, "Text needs quotes"),
        ("x,s\n1,served\n", {"where": "s = 'served'"}, "Compare with =="),
        ("x,s\n1,served\n", {"where": "x > '9:00:00'"}, "cannot be compared"),
        ("x,s\n1,served\n", {"where": "print(x)"}, "not a condition"),
        ("x,s\n1,served\n", {"where": "(" * 400 + "x" + ")" * 400}, "neither a column nor a condition"),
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
        ("y,x\n1,1\n2,2\n3,\n4,NA\n", "Skipped 2 of 4 rows"),
        ("y,x\n1,1\n2,2\nTotal,3\n", "Row 4 is a summary"),
        ("y,x\nname,km\na,1\nb,2\n", "row of units"),
        ("x\n1\n\n2\n", "Row 3 is empty"),
        ("x\n1\n2\n3\n4\n5\n15\n", "Row 7 is the sum"),
        ("x;y\n1,255;a\n2,375;b\n", "read as 1.255"),
    ],
)
def test_what_was_assumed_is_said(read, content, message):
    [warning] = read(content).warnings
    assert message in warning


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    gaps=st.lists(st.integers(1, 10**5), min_size=1, max_size=6),
    day=st.sampled_from(["%Y/%m/%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%a, %B %d, %Y", "%d-%b-%y", "%Y%m%d"]),
    time=st.sampled_from(["%H:%M", "%H:%M:%S", "%I:%M %p", "%H:%M:%S.%f"]),
    apart=st.booleans(),
    random=st.randoms(),
)
def test_any_way_of_writing_instants_gives_the_same_gaps(read, gaps, day, time, apart, random):
    first = datetime.datetime(2023, 12, 31, 23, 58)
    moments = [first + datetime.timedelta(minutes=sum(gaps[:k])) for k in range(len(gaps) + 1)]
    random.shuffle(moments)
    rows = [x.strftime(f"{day};{time}" if apart else f"-;{day} {time}") for x in moments]
    sample = read("\n".join(["d;x", *rows]), instants=True, date="d" if apart else None, unit="minutes")
    assert sample.values.tolist() == gaps


LOG = """x,class,wait time,came,ok
1,Served,0,2024-03-01 09:00:00,yes
2,hung up,30,2024-03-01 10:30:00,no
3,served,NA,2024-03-02 09:30:00,Y
4,,12.5,2024-03-03 11:00:00,TRUE
"""


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("class == 'served'", [1, 3]),
        ('class not in ["served", ""]', [2]),
        ("0 < `wait time` <= 12.5 or x in (1, 2) and not ok", [2, 4]),
        ("`wait time` > x", [2, 4]),
        ("ok", [1, 3, 4]),
        ("'9:30' <= came < '11:00'", [2, 3]),
        ("came == '2024-03-01'", [1, 2]),
        ("came > '2024-03-01 09:00' and came <= '2 Mar 2024'", [2, 3]),
    ],
)
def test_conditions_pick_rows_and_mark_those_seen(read, condition, rows):
    assert read(LOG, where=condition).values.tolist() == rows
    assert read(LOG, observed=condition).exact.tolist() == rows


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x\n45352.5\n45352.75\n", {"instants": True}, "Excel's serial dates"),
        ("x\n20240131\n20240201\n", {"instants": True}, "dates such as"),
        ("x\n1\n7\n3\n", {"instants": True}, "were sorted"),
        ("x\nNA\n7\n3\n", {"column": None}, "Skipped 1 of 3"),
        ("x\nabout 5\n7\n3\n", {"column": None}, "'about 5') was taken as the header"),
        ("x\n" + "\n".join(map(str, [*range(50), *range(500, 550)])), {"instants": True}, "as at night"),
        (LOG + "5,hung-up\n", {"where": "class == 'hung up'"}, "'hung-up' is not taken as"),
        (LOG, {"where": "class != 'hungup'"}, "Did you mean 'hung up'"),
        (LOG, {"column": "wait time", "where": "x != 3", "zeros": "skip"}, "1 of the 3 values are 0"),
    ],
)
def test_doubts_about_options_are_said(read, content, options, message):
    [warning] = read(content, **options).warnings
    assert message in warning


@pytest.mark.parametrize("count", ["1500", "1,500", "1.500", "1500.0"])
def test_a_count_has_no_decimals(read, count):
    assert read(f"x;n\n1;{count}\n2;3\n", count="n").counts.tolist() == [1500, 3]


def test_dates_and_gaps_in_arrays():
    instants = np.array(["2024-03-01T09:00", "NaT", "2024-03-01T09:02"], "datetime64[ns]")
    assert load_sample(instants, instants=True).values.tolist() == [120]
    sample = load_sample(np.ma.masked_equal([1, 9, 2, np.nan], 9), observed=["yes", "no", "no", "no"])
    assert (sample.exact.tolist(), sample.censored.tolist()) == ([1], [2])
    assert "Skipped 2 of 4" in sample.warnings[0]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames_and_their_columns(library):
    came = [datetime.datetime(2024, 3, 1, 9, minute) for minute in (0, 1, 3)]
    talk = [datetime.timedelta(seconds=90), None, datetime.timedelta(days=1)]
    columns = {"came": came, "talk": talk, "wait": [1.5, 2, None], "end": ["served", "lost", None]}
    frame = pytest.importorskip(library).DataFrame(columns)
    assert load_sample(frame["came"], instants=True).values.tolist() == [60, 120]
    assert load_sample(frame["talk"], unit="minutes").values.tolist() == [1.5, 1440]
    sample = load_sample(frame["wait"], observed=frame["came"] > came[0])
    assert (sample.name, sample.exact.tolist(), sample.censored.tolist()) == ("wait", [2], [1.5])
    assert load_sample(frame, "wait", where="end == 'served'").values.tolist() == [1.5]


def test_tied_instants_are_spread_over_a_tick():
    sample = load_sample([0, 1, 5, 5, 9], instants=True)
    assert sample.values == pytest.approx([1, 4 - 1 / 6, 1 / 3, 4 - 1 / 6])
    assert "1 of the 4 gaps" in sample.warnings[0]
