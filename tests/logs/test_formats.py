import datetime
import gzip
import io
import json
import sys
import zipfile

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from margintune.errors import InvalidInput
from margintune.logs import read_log
from margintune.logs.formats import content
from tests.logs.clean import ROWS, all_but, assert_clean, lines, said

TEXT = "\n".join(lines("time,sp,pv (°C),out")) + "\n"
OBJECTS = [dict(zip(("t", "sp", "pv", "out"), row, strict=True)) for row in ROWS]


def comma(value):
    return str(value).replace(".", ",")


SAME = {
    "plain": lines(),
    "tabs": lines(separator="\t"),
    "semicolons": lines(separator=";"),
    "bars": lines(separator="|"),
    "aligned": lines("# time (s),sp,pv (deg C),out", " ", "{:12.3f}".format),
    "comma and tab": lines(separator=",\t"),
    "quoted": lines(number='"{}"'.format),
    "decimal commas": lines(separator=";", number=comma),
    "decimal commas and spaces": lines(separator=" ", number=comma),
    "quoted decimal commas": lines(number=lambda x: f'"{comma(x)}"'),
    "thousands commas": lines(number='"{:,}"'.format),
    "thousands points": lines(separator=";", number=lambda x: comma(f"{x:_}").replace("_", ".")),
    "thousands spaces": lines(separator=";", number=lambda x: comma(f"{x:_}").replace("_", "\xa0")),
    "exponents": lines(number="{:.9E}".format),
    "typographic minus": lines(number=lambda x: str(x).replace("-", "−")),
    "negatives in brackets": lines(number=lambda x: f"({-x})" if x < 0 else str(x)),
    "units in cells": lines(number="{} %".format, time="{} s".format),
    "trailing separator": [line + "," for line in lines()],
    "separator after data only": [lines()[0], *(line + "," for line in lines()[1:])],
    "index without a name, no remarks": [
        f",{lines()[0]},remark",
        *(f"{k},{line}," for k, line in enumerate(lines(""))),
    ],
    "column without a name, short rows": [
        "time,,sp,pv,out,remark",
        *(line.replace(",", ",7,", 1) for line in lines("")),
    ],
    "empty rows": [part for line in lines() for part in (line, "", ",,,", "  ")],
    "units row": ["time,sp,pv,out", "min,°C,°C,%", *lines("", time=lambda t: str(t / 60))],
    "rare comments": [lines()[0] + ",comment", lines()[1] + ',"door\nopen"', *lines()[2:]],
    "utf-8 mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "windows line ends": TEXT.replace("\n", "\r\n"),
    "old mac line ends": TEXT.replace("\n", "\r"),
    "json lines": [json.dumps(item) for item in OBJECTS],
    "nested json": [json.dumps({"t": o["t"], "pid": o | {"t": None}}) for o in OBJECTS],
    "json array": json.dumps(OBJECTS, indent=2),
    "labelled": [f"t={t} Setpoint:{sp},Temp:{pv}, PWM: {out}" for t, sp, pv, out in ROWS],
}


@pytest.mark.parametrize("name", SAME)
def test_a_saved_form_reads_as_the_clean_log(read, name):
    log = read(SAME[name])
    assert_clean(log)
    assert log.notes == ()


NOTED = {
    "title": (["Oven 3", "", "Exported,2024-03-01,12:00:00,", *lines()], "line 1 and 1 more above"),
    "group row": (["Clock,Loop,Loop,Loop", *lines()], "line 1 above"),
    "separator line": (["sep=;", *lines(separator=";")], "line 1 above"),
    "footer": ([*lines(), "kp: 1.26 ki: 0.00"], "text at line 42"),
    "totals": ([*lines(), "Total,1,2,3"], "summary at line 42"),
    "repeated header": ([*lines()[:9], lines()[0], *lines()[9:]], "repeated header at line 10"),
    "cut last line": ([*lines(), "80.0,1210.5,12"], "line 42, without the table's 4 cells"),
    "cut json": ([*SAME["json lines"], '{"t": 80, "sp'], "line 41, not a whole record"),
    "indented header": ([",,," + lines()[0], *lines("")], "header at line 1 is shifted"),
    "indented rows": ([lines()[0], *(",," + line for line in lines(""))], "is shifted"),
    "spread header": (["time,,sp,,,pv,out", *lines("")], "is shifted"),
    "comment mark in a cell": (["#," + lines()[0], *lines("")], "is shifted"),
    "indented header, open rows": (
        ["," + lines()[0], *(line + "," for line in lines(""))],
        "is shifted",
    ),
    "indented header and units": (
        [",,time,sp,pv,out,remark", ",,min,°C,°C,%,", *lines("", time=lambda t: str(t / 60))],
        "is shifted",
    ),
    "code page": (TEXT.encode("cp1252"), "Windows-1252"),
}


@pytest.mark.parametrize("name", NOTED)
def test_what_is_skipped_is_named(read, name):
    log = read(NOTED[name][0])
    assert_clean(log)
    assert NOTED[name][1] in said(log)


@pytest.mark.parametrize("row", [0, 1, 20, 39])
@pytest.mark.parametrize("cell", ["", "NaN", "inf", "Bad", "#N/A", "9.9e37", "1_0", "12 °F", "\0"])
def test_a_sample_without_a_number_is_left_out_and_named(read, cell, row):
    text = lines()
    text[row + 1] = "{},{},{cell},{}".format(*ROWS[row][:2], ROWS[row][3], cell=cell)
    log = read(text)
    assert_clean(log, all_but(row))
    assert f"'pv' at line {row + 2}" in said(log)


@pytest.mark.parametrize("damaged", ["1200.5,11", "Bad,Bad,Bad", "1,2,3,4,5"])
def test_a_damaged_row_keeps_its_place_in_a_log_without_times(read, damaged):
    text = [line.partition(",")[2] for line in lines()]
    text[3] = damaged
    assert_clean(read(text, dt=2), all_but(2))


def test_a_total_is_no_sample_in_a_log_without_times(read):
    text = ["," + line.partition(",")[2] for line in lines()]
    assert_clean(read([*text, "Average,1,2,3"], dt=2))


def test_another_code_page_is_read_on_request(read):
    text = "\n".join(lines("Время,Уставка,Температура,Выход")).encode("cp1251")
    assert_clean(read(text, encoding="cp1251", output="Выход"))
    with pytest.raises(InvalidInput, match="--encoding"):
        read(text, encoding="klingon")


def test_three_digits_after_a_comma_need_other_evidence(read):
    text = ["t;pv;out", *(f"{k};25,{100 + k};{k % 3}" for k in range(20))]
    with pytest.raises(InvalidInput, match=r"'25,100' at line 2 .* --decimal"):
        read(text)
    assert read(text, decimal="comma").record.pv[0] == 25.1
    assert read(text, decimal="point").record.pv[0] == 25100
    assert read([*text, "20;25,120;0,5"]).record.pv[0] == 25.1


def test_three_digits_after_a_point_are_doubted_beside_decimal_commas(read):
    with pytest.raises(InvalidInput, match="--decimal"):
        read(["t;pv;out", *(f"{k};1.{100 + k};{k},5" for k in range(20))])


REFUSED = {
    "is empty": b"",
    "no rows with two or more numbers": ["time,sp,pv,out"],
    "save the file with semicolons": lines(number=comma),
    "stray quotation mark": [*lines()[:5], '"8,1,2,3', *lines()[5:]],
    "gzip": gzip.compress(TEXT.encode()),
    "save it as .xlsx": b"\xd0\xcf\x11\xe0" + bytes(100),
    "not a readable xlsx": b"PK\x03\x04" + bytes(100),
    "not valid JSON": json.dumps(OBJECTS)[:-20],
    "mixed": [*lines(separator=";")[:20], *lines(separator=";", number=comma)[20:]],
    "'ca. 1' at line 22 is not a number": [
        *lines()[:21],
        *(f"{t},1,ca. 1,2" for t in range(50, 70)),
    ],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_an_unreadable_file_is_refused_with_the_cause(read, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(REFUSED[cause])


def test_a_header_that_does_not_fit_the_rows_is_named_whichever_way_columns_are_given(read):
    text = lines(number=comma)
    with pytest.raises(InvalidInput, match="Line 1 names 4 columns, but the rows have 8"):
        read(text, pv="pv")
    assert "decimal commas" in said(read(text, time="1", pv="3", output="4"))


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(InvalidInput, match="Cannot read"):
            read_log(path)


def test_files_past_the_limits_are_refused_unparsed(tmp_path, read):
    huge = tmp_path / "huge.csv"
    with huge.open("wb") as file:
        file.truncate(content.MOST_BYTES + 1)
    with pytest.raises(InvalidInput, match="limits are 500 MB"):
        read_log(huge)
    with pytest.raises(InvalidInput, match="more than 5,000,000 rows"):
        read(b"x\n" * (content.MOST_ROWS + 1))
    with pytest.raises(InvalidInput, match="more than 2,000 columns"):
        read(["1," * 2001 + "1"] * 3)


def test_rows_beyond_the_first_block_and_late_json_keys_are_kept(read):
    items = [
        {"t": k, "pv": k % 7, "out": k % 5} | ({"x": 1} if k > 5000 else {}) for k in range(9000)
    ]
    record = read([json.dumps(item) for item in items]).record
    assert record.pv.tolist() == [item["pv"] for item in items]


def workbook(*titles, prepare=lambda sheet: None):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    start = datetime.datetime(2024, 3, 1, 23, 59, 30)
    for title in titles:
        sheet = book.create_sheet(title)
        sheet.append(["Time", "Setpoint", "Temperature", "Output"])
        for time, *rest in ROWS:
            sheet.append([start + datetime.timedelta(seconds=time), *rest])
        prepare(sheet)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def test_the_one_sheet_with_data_is_read(read):
    log = read(workbook("Run 1"))
    assert_clean(log)
    assert "'Run 1'" in said(log)


def test_of_two_sheets_with_data_one_must_be_chosen(read):
    book = workbook("Run 1", "Run 2")
    with pytest.raises(InvalidInput, match="--sheet: 'Run 1', 'Run 2'"):
        read(book)
    assert_clean(read(book, sheet="run 2"))
    with pytest.raises(InvalidInput, match="not among"):
        read(book, sheet="9")


def test_percentages_and_durations_are_read_as_the_sheet_shows_them(read):
    def prepare(sheet):
        for (time, *_, output), row in zip(sheet.iter_rows(min_row=2), ROWS, strict=True):
            time.value, time.number_format = datetime.timedelta(seconds=row[0]), "[h]:mm:ss"
            output.value, output.number_format = row[3] / 100, "0.00%"

    assert_clean(read(workbook("Run", prepare=prepare)))


def test_a_workbook_is_limited_by_its_unpacked_size(read, monkeypatch):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", bytes(2_000_000))
    monkeypatch.setattr("margintune.logs.formats.workbook.MOST_BYTES", 1_000_000)
    with pytest.raises(InvalidInput, match="2 MB once unpacked"):
        read(packed.getvalue())


def test_a_workbook_names_the_extra_that_it_needs(read, monkeypatch):
    book = workbook("Run")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InvalidInput, match=r"margintune\[xlsx\]"):
        read(book)


CELLS = st.sampled_from(
    [
        *["", "0", "1", "2", "2.5", "-3", "1,5", "1e400", "Bad", '"', "12:00:00", "12:00", "on"],
        *["2024-03-01", "31/31/31 1:00", "01/02/2024 00:00:01", "pv", "out", "sp", "Good"],
    ]
)
HEADERS = ["t;sp;pv;out", "time;tag;value;quality", "date;time;pv;out", "t;pv;out;kc;ti", ""]


@settings(
    derandomize=True, max_examples=200, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from(HEADERS),
    st.lists(st.lists(CELLS, min_size=3, max_size=5), max_size=8),
    st.integers(0, 6),
    st.sampled_from(
        [{}, {"dt": 1.0}, {"start": "1"}, {"end": "12:00"}, {"pv": "2", "output": "3"}]
    ),
)
def test_any_table_gives_a_sound_record_or_a_message(read, header, rows, good, options):
    text = [header, *lines("", ";")[:good], *map(";".join, rows)]
    try:
        record = read(text, **options).record
    except InvalidInput:
        return
    assert (record.time[1:] > record.time[:-1]).all()
    assert all(abs(signal).max() < 1e31 for signal in (record.time, record.pv, record.output))
