import datetime
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tvreliab.errors import RecordError, ReliabilityWarning
from tvreliab.records.reading import read_record

CLEAN = "year,Höhe\n1923,4.03\n1924,3.83\n1925,3.6\n"
GERMAN = "year;Höhe\n1923;4,03\n1924;3,83\n1925;3,6\n"
ROWS = [["year", "Höhe"], [1923, 4.03], [1924, 3.83], [1925, 3.6]]
EXPECTED = pd.Series([4.03, 3.83, 3.6], pd.Index([1923, 1924, 1925], name="year"), name="Höhe")


@pytest.fixture
def read(tmp_path):
    def read(content, *args, **options):
        path = tmp_path / "record.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_record(path, *args, **options)

    return read


@pytest.fixture
def book(tmp_path):
    def book(edit=None, **sheets):
        workbook, path = openpyxl.Workbook(), tmp_path / "record.xlsx"
        for title, rows in sheets.items():
            page = workbook.create_sheet(title)
            for row in rows:
                page.append(row)
        workbook.save(path)
        if edit:
            with zipfile.ZipFile(path) as archive:
                parts = {name: archive.read(name) for name in archive.namelist()}
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, part in parts.items():
                    archive.writestr(name, edit(part) if "sheet2.xml" in name else part)
        return path

    return book


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        GERMAN,
        *(CLEAN.replace(",", delimiter) for delimiter in ["\t", ";", "|", "   ", " , "]),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", ",\n", "\n\n", "\n,\n"]),
        GERMAN.replace(";", "\t"),
        CLEAN.rstrip(),
        "sep=;\n" + GERMAN,
        "Port Pirie, South Australia\n\n" + CLEAN,
        "Station;1234\nLatitude;-33,2\n2024-05-01;\n" + GERMAN,
        '# a 5" gauge\n' + CLEAN + "# end\n",
        "# " + CLEAN,
        '"year","Höhe"\n"1923","4,03"\n"1924","3,83"\n"1925","3,6"\n',
        'year,Höhe,note\n1923,4.03,"two\nlines"\n1924,3.83,a;b\n1925,3.6,max\n',
        ",year,Höhe\n0,1923.0,4.03\n1,1924.0,+3.83\n2,1925.0,36e-1\n",
    ],
)
def test_a_saved_file_reads_as_the_clean_one(read, text):
    record = read(text)
    pd.testing.assert_series_equal(record, EXPECTED)
    assert record.attrs == {"missing": 0}


@pytest.mark.parametrize("column", [None, " HÖHE ", "Ho\u0308he"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman"],
)
def test_encodings_and_the_case_of_a_name_do_not_matter(read, encoding, column):
    pd.testing.assert_series_equal(read(GERMAN.encode(encoding), column), EXPECTED)


def test_a_rare_code_page_is_found_from_the_name_or_reported(read):
    data = "Год;Уровень\n1923;4,03\n1924;3,83\n1925;3,6\n".encode("cp1251")
    assert read(data, "уровень").name == read(data, encoding="cp1251").name == "Уровень"
    with pytest.warns(ReliabilityWarning, match="encoding="):
        assert read(data).to_dict() == {1923: 4.03, 1924: 3.83, 1925: 3.6}


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("year,x\n1923,1.234\n1924,2.345\n", {}, [1.234, 2.345]),
        ("x\n1.234\n2.345\n", {}, [1.234, 2.345]),
        ("year\tx\n1923\t1.234\n1924\t2.345\n", {}, [1.234, 2.345]),
        ("x\n4,13\n3,83\n4\n", {}, [4.13, 3.83, 4]),
        ("4,03\n3,83\n", {}, [4.03, 3.83]),
        ("4,13\n3,83\n", {"decimal": ","}, [4.13, 3.83]),
        ("4,13\n3,83\n", {"delimiter": ",", "column": 1}, [13, 83]),
        ("Höhe, m\n4,13\n3,83\n", {"decimal": ","}, [4.13, 3.83]),
        ("year,x\n1923,403\n1924,83\n", {}, [403, 83]),
        ("a,b\n4,13\n3,83\n", {"column": "B"}, [13, 83]),
        ("x,X\n1.5,2.5\n", {"column": "X"}, [2.5]),
        ("year;x\n1923;1.234,5\n1924;2.000\n", {}, [1234.5, 2000]),
        ('year,x\n1923,"1,234.5"\n1924,\u22127\n', {}, [1234.5, -7]),
        ("x\n1 234,5\n2\xa0345,5\n", {}, [1234.5, 2345.5]),
        ("year;x\n1923;1.234\n", {"decimal": ","}, [1234]),
        ("year;x;y\n1923;1,234;0,5\n", {"column": "x"}, [1.234]),
        ("year,10,50\n1923,1.5,2.5\n", {"column": "50"}, [2.5]),
        ("x\n4.1\n9999\n-999\n3.9\n", {"missing": []}, [4.1, 9999, -999, 3.9]),
        ("x\n-950\n-999\n-700\n", {}, [-950, -999, -700]),
        ("x\n950\n999\n700\n", {}, [950, 999, 700]),
        ("x\n-9.9\n3\n21\n", {}, [-9.9, 3, 21]),
    ],
)
def test_numbers(read, text, options, values):
    record = read(text, **options)
    assert record.tolist() == values
    assert record.dtype == np.float64


def test_the_index_keeps_the_order_of_the_rows_and_needs_no_header(read):
    record = read("Port Pirie\n1925,3.6\n1923,4.03\n")
    assert (record.name, record.index.tolist()) == (None, [1925, 1923])
    assert isinstance(read("x\n1.5\n2.5\n").index, pd.RangeIndex)
    assert read("time (s),x\n0,1.5\n0.5,2.5\n").index.tolist() == [0, 0.5]
    assert read("year,x\n99,1.5\n01,2.5\n", first_year=1950).index.tolist() == [1999, 2001]


@pytest.mark.parametrize(
    ("first", "second", "options"),
    [
        ("2024-02-01", "2024-01-31", {}),
        ("2024/2/1", "2024.01.31", {}),
        ("20240201", "20240131", {}),
        ("01.02.2024", "31.01.2024", {}),
        ("01/02/2024", "31/01/2024", {"dayfirst": True}),
        ("2/1/2024 12:00 AM", "1/31/2024 12:00 AM", {}),
        ("1 Feb 2024", "31-JAN-2024", {}),
        ("February 1st, 2024", "Wed, Jan 31, 2024", {}),
        ("1. Februar 2024", "31 janvier 2024", {}),
        ("2024-02-01T00:00:00", "2024-01-30 24:00", {}),
        ("01/02/24", "31/01/24", {"first_year": 1950}),
        ("01/02/24", "31/01/24", {"first_year": 1950.0}),
    ],
)
def test_date_spellings(read, first, second, options):
    index = read(f"date;x\n{first};1,5\n{second};2,5\n", **options).index
    assert isinstance(index, pd.DatetimeIndex)
    assert index.tolist() == [datetime.datetime(2024, 2, 1), datetime.datetime(2024, 1, 31)]


@pytest.mark.parametrize(
    ("text", "options", "stamp"),
    [
        ("date,time,x\n2024-01-31,14:30,1.5\n", {}, "2024-01-31 14:30:00"),
        ("year,month,day,hour,x\n2024,1,31,14,1.5\n", {}, "2024-01-31 14:00:00"),
        ("when,x\n2024-01-31T14:30+01:00,1.5\n", {}, "2024-01-31 13:30:00+00:00"),
        ("when,x\n2024-01-31 14:30 GMT+01,1.5\n", {}, "2024-01-31 13:30:00+00:00"),
        ("when,x\n2024-01-31T14:30+14:00,1.5\n", {}, "2024-01-31 00:30:00+00:00"),
        ("when,x\n2024-01-31T22:00-0330,1.5\n", {}, "2024-02-01 01:30:00+00:00"),
        ("date,x\n01/02/2024 2:30 pm,1.5\n", {"dayfirst": False}, "2024-01-02 14:30:00"),
    ],
)
def test_times_of_day(read, text, options, stamp):
    assert str(read(text, **options).index[0]) == stamp


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "#N/A", "-", "-999", "-9999.0", "-99.9"])
def test_missing_values_stay_and_are_counted_at_the_callers_line(read, mark):
    with pytest.warns(ReliabilityWarning, match="2 of 4 values") as caught:
        record = read(f"year,x\n1923,{mark}\n1924,3.83\n1925,{mark}\n1926,4.1\n")
    np.testing.assert_array_equal(record, [np.nan, 3.83, np.nan, 4.1])
    assert record.attrs["missing"] == 2
    assert [warning.filename for warning in caught] == [__file__]
    assert (mark or "empty") in str(caught[0].message)


@pytest.mark.parametrize(
    ("text", "options", "values", "message"),
    [
        ('x\n#N/A\n1.5\n""\n2.5\n', {}, [np.nan, 1.5, np.nan, 2.5], "2 of 4"),
        ("x\nlost\n9999\n1.5\n", {"missing": ["LOST", 9999]}, [np.nan, np.nan, 1.5], "2 of 3"),
        ("x\nlost\n9999\n1.5\n", {"missing": "lost"}, [np.nan, 9999, 1.5], "Kept 9999"),
        ("x\n50\n-99\n5000\n", {}, [50, np.nan, 5000], "marked '-99'"),
        ("x\n1.5\n\n2.5\n\n", {}, [1.5, 2.5], r"Skipped 1 empty row \(line 3\)"),
        ("year,x\n,m\n1923,1.5\n", {"column": "x"}, [1.5], "below the header"),
        ("year,x\n-,-\n1923,1.5\n", {"column": "x"}, [1.5], "below the header"),
        ("year,x\n1923,1.5\nSource: harbour\n", {}, [1.5], "below the data"),
        ("id,x\n#1,2.5\nb,1.5\n", {}, [1.5], "start with #"),
        ("id,x\na,lost\nb,1.5\n", {}, [1.5], "for a title"),
    ],
)
def test_no_row_is_dropped_in_silence(read, text, options, values, message):
    with pytest.warns(ReliabilityWarning, match=message):
        np.testing.assert_array_equal(read(text, **options), values)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("year,x\n", {}, "no numbers"),
        ("year\n1923\n1924\n", {}, "other than times"),
        ("year,x\n1923,NA\n", {}, "only missing"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, r"\.xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "binary"),
        (b"PK\x03\x04 cut short", {}, "damaged workbook"),
        (CLEAN, {"column": "depth"}, "no column 'depth'.*'year', 'Höhe'"),
        (CLEAN, {"sheet": "a"}, "not an xlsx"),
        (CLEAN, {"encoding": "ascii"}, "not ascii"),
        (CLEAN, {"encoding": "nonesuch"}, "not a known"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"decimal": ","}, "line 2: '4.03'.*decimal=','"),
        ("year,a,b\n1923,1.5,2.5\n", {}, "'a', 'b'.*column="),
        ("load,x\n1800,1.5\n1900,2.5\n2000,3.5\n", {}, "'load', 'x'"),
        ("year,x,x\n1923,1.5,2.5\n", {}, "'x' appears 2 times"),
        ("ab,AB\n1.5,2.5\n", {"column": "Ab"}, "exact name"),
        (CLEAN.replace("4.03", "4.O3"), {}, "line 2: '4.O3'.*missing="),
        (CLEAN.replace("1923", "l923"), {}, "line 2.*l923"),
        ("x\n<0.5\n1.5\n", {}, "line 2: '<0.5'"),
        ("x\nabout 0.5\n1.5\n", {}, "line 2: 'about 0.5'"),
        ("x\n1.5\n#DIV/0!\n", {}, "line 3: '#DIV/0!'"),
        (CLEAN + "1926,inf\n", {}, "line 5.*not finite"),
        (CLEAN + "1926,1e999\n", {}, "line 5.*not finite"),
        (CLEAN + "1926,4,1\n", {}, "line 5.*3 cells, not 2"),
        (CLEAN + "1926\n", {}, "line 5.*1 cell, not 2"),
        (CLEAN + ",4.1\n", {}, "line 5.*without a time"),
        (CLEAN + CLEAN, {}, "line 5"),
        (CLEAN + "Total,11.46\n", {}, "line 5: 'Total'"),
        ("id,x\na,1.5\nb,2.5\nMean,2\n", {}, "line 4: 'Mean'"),
        ('year,x,note\n1923,1.5,"a\n1924,2.5,b\n', {}, "line 2: a quote"),
        ("4,13\n3,83\n", {}, "line 1: '4,13'.*decimal=.*delimiter="),
        ("Höhe, m\n4,13\n3,83\n", {"column": "Höhe"}, "line 2: '4,13'.*decimal="),
        ("year;x\n1923;1.234\n1924;987\n", {}, "line 2: '1.234'.*decimal="),
        ('year,x\n1923,"1,234"\n', {}, "line 2: '1,234'.*decimal="),
        (GERMAN + "1926;4.125\n", {}, "line 5: '4.125'.*decimal="),
        (GERMAN + "1926;4.1\n", {}, "line 5: '4.1'.*does not agree"),
        (CLEAN + "1926,999.9\n", {}, r"line 5: '999.9'.*missing=\[999.9\]"),
        ("date,x\n01/02/2024,1.5\n", {}, "line 2: '01/02/2024'.*dayfirst="),
        ("date,x\n31/01/24,1.5\n", {}, "line 2: '31/01/24'.*first_year="),
        ("year,x\n23,1.5\n24,2.5\n", {}, "line 2: '23'.*first_year="),
        ("date,x\n13/01/2024,1.5\n01/14/2024,2.5\n", {}, "line 3.*not a date"),
        ("year,x\n2010-11,1.5\n", {}, "line 2: '2010-11'.*not a year"),
        ("date,x\n2023-02-30,1.5\n", {}, "line 2.*not a date"),
        ("date,x\n2024-01-01 1:00Z,1.5\n2024-01-01 2:00,2.5\n", {}, "line 3.*time zone"),
        ("date,x\n2024-01-01 10:00+99:00,1.5\n", {}, "line 2.*no valid time"),
        ("date,x\n2024-01-01 10:00+01:99,1.5\n", {}, "line 2.*no valid time"),
        ("date,x\n2024-01-01 14:00-15:00,1.5\n", {}, "line 2.*no valid time"),
    ],
)
def test_a_refusal_names_its_cause(read, content, options, message):
    with pytest.raises(RecordError, match=message):
        read(content, **options)


def test_a_path_must_be_a_file(tmp_path):
    with pytest.raises(RecordError, match=r"absent\.csv: there is no such file"):
        read_record(tmp_path / "absent.csv")
    with pytest.raises(RecordError, match="folder"):
        read_record(tmp_path)


def test_a_workbook_reads_as_the_clean_file(book):
    as_text = [[None, *row.split(";")] for row in GERMAN.splitlines()]
    for rows in [ROWS, [["Port Pirie"], [], *ROWS[:2], [], *ROWS[2:]], as_text]:
        path = book(notes=[["From the harbour"]], data=rows)
        pd.testing.assert_series_equal(read_record(path, "höhe"), EXPECTED)


def test_a_workbook_has_dates_and_gaps(book):
    rows = [["Date", "x"], [datetime.date(2024, 2, 1), 1.234], [datetime.datetime(2024, 2, 2, 6)]]
    with pytest.warns(ReliabilityWarning, match="1 of 2"):
        record = read_record(book(data=rows))
    assert list(map(str, record.index)) == ["2024-02-01 00:00:00", "2024-02-02 06:00:00"]
    np.testing.assert_array_equal(record, [1.234, np.nan])


def test_a_sheet_is_chosen_by_the_caller(book):
    path = book(north=ROWS, south=[["x"], [1.5]])
    assert read_record(path, sheet="SOUTH").tolist() == read_record(path, sheet=2).tolist() == [1.5]
    with pytest.raises(RecordError, match=r"'north', 'south'.*sheet="):
        read_record(path)
    with pytest.raises(RecordError, match="no sheet 'west'"):
        read_record(path, sheet="west")


def test_a_formula_needs_a_stored_value(book):
    def storing(value):
        return book(
            lambda part: re.sub(rb"<v ?/>|<v></v>", b"<v>%s</v>" % value, part),
            data=[*ROWS, [1926, "=B2+1"]],
        )

    assert read_record(storing(b"5.03"))[1926] == 5.03
    for value in (b"", b"0"):
        with pytest.raises(RecordError, match=r"line 5: '=B2\+1'.*formula"):
            read_record(storing(value))


def test_a_file_past_a_limit_is_refused(read, book, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(25_000_001)
    with pytest.raises(RecordError, match="limit is 25,000,000"):
        read_record(tmp_path / "large.csv")
    with pytest.raises(RecordError, match="lines, and the limit is 1,000,000"):
        read("1\n" * 1_000_001)
    with pytest.raises(RecordError, match="unpacked, and the limit is 30,000,000"):
        read_record(book(lambda part: part + b" " * 30_000_000, data=ROWS))
    with pytest.raises(RecordError, match="cells, and the limit is 300,000"):
        read_record(book(lambda part: part.replace(b"</row>", b"<c/>" * 80_000), data=ROWS))


@settings(derandomize=True, max_examples=60)
@given(
    values=st.lists(st.none() | st.floats(-1e9, 1e9), min_size=1, max_size=8),
    style=st.sampled_from([",.", "\t.", "\t,", ";,", ";."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Port Pirie, annual maxima\r\n\r\n"]),
)
def test_what_is_written_is_read_back(tmp_path_factory, values, style, encoding, title):
    delimiter, decimal = style
    values = [*values, 0.5]
    cells = ["" if value is None else repr(value).replace(".", decimal) for value in values]
    rows = [f"{year}{delimiter}{cell}" for year, cell in enumerate(cells, 1900)]
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    path.write_bytes((title + "\r\n".join([f"year{delimiter}Höhe", *rows])).encode(encoding))
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        record = read_record(path, missing=[])
    np.testing.assert_array_equal(record, np.array(values, float))
    assert record.index.tolist() == list(range(1900, 1900 + len(values)))
    assert record.attrs["missing"] == values.count(None)
