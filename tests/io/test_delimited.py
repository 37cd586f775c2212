import numpy as np
import pandas as pd
import pytest

from sylvar import InputError, SylvarWarning
from sylvar._io.tabular import delimited, sheet
from sylvar._io.tabular.tables import labels, numeric_columns, read_table

pytestmark = pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")

HEAD = "name,code,agb,height\n"
BODY = "Forêt Nord,01001,1234.5,-2.25\nMüller,53033,80,31\n"


def european(text):
    return text.replace(",", ";").replace(".", ",")


def quoted(text):
    return "".join('"' + line.replace(",", '", "') + '"\n' for line in text.splitlines())


FORMS = {
    "clean": lambda body: HEAD + body,
    "bom": lambda body: (HEAD + body).encode("utf-8-sig"),
    "excel unicode text": lambda body: (
        (HEAD + body).replace(",", "\t").replace("\n", "\r\n").encode("utf-16")
    ),
    "windows-1252": lambda body: (HEAD + body).encode("cp1252"),
    "crlf": lambda body: (HEAD + body).replace("\n", "\r\n"),
    "cr": lambda body: (HEAD + body).replace("\n", "\r"),
    "doubled cr": lambda body: (HEAD + body).replace("\n", "\r\r\n"),
    "no last line end": lambda body: HEAD + body[:-1],
    "dos end mark": lambda body: HEAD + body + "\x1a",
    "pipes": lambda body: (HEAD + body).replace(",", "|"),
    "decimal commas": lambda body: european(HEAD + body),
    "quoted decimal commas": lambda body: HEAD + body.replace("1234.5,-2.25", '"1234,5","-2,25"'),
    "sep line": lambda body: "sep=;\n" + european(HEAD + body),
    "thousands commas": lambda body: HEAD + body.replace("1234.5", '"1,234.5"'),
    "thousands points": lambda body: european(HEAD + body).replace("1234", "1.234"),
    "thousands spaces": lambda body: european(HEAD + body).replace("1234", "1\u202f234"),
    "thousands apostrophes": lambda body: HEAD + body.replace("1234", "1'234"),
    "unicode minus": lambda body: HEAD + body.replace("-", "−"),
    "exponents and signs": lambda body: HEAD + body.replace("1234.5", "1.2345E+03").replace(",80", ",+80"),
    "title": lambda body: "Plots, Wyoming, 2020\n\n" + HEAD + body,
    "padded title": lambda body: "Plots,,,\nYear:,2020,,\n,,,\n" + HEAD + body,
    "groups over the header": lambda body: "Site,,Measured,\n" + HEAD + body,
    "comments": lambda body: "# made, by, a, script\n" + HEAD + "# checked\n" + body,
    "numpy header": lambda body: "# " + HEAD + body,
    "units": lambda body: HEAD + ",,Mg/ha,(m)\n" + body,
    "empty rows": lambda body: "\n" + HEAD + "\n" + body.replace("25\n", "25\n,,,\n  \n") + ",,,\n\n",
    "empty columns": lambda body: "".join(f",{line},,\n" for line in (HEAD + body).splitlines()),
    "trailing delimiter": lambda body: HEAD + body.replace("\n", ",\n"),
    "padding": lambda body: (HEAD + body).replace(",", "\u00a0 ,  "),
    "padded quotes": lambda body: quoted(HEAD + body),
    "excel code wrapper": lambda body: HEAD + body.replace("01001", '="01001"'),
    "total": lambda body: HEAD + body + "Total,,1314.5,\n",
    "footer": lambda body: HEAD + body + "Mean,,657,14\n\nSource: inventory, 2020\n(2 rows)\n",
    "repeated header": lambda body: HEAD + body.replace("25\n", "25\n" + HEAD, 1),
}


@pytest.fixture
def read(tmp_path):
    def saved(content, **options):
        (path := tmp_path / "plots.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return read_table(path, **options)

    return saved


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(delimited, "ARROW_BLOCK", 1024)
    monkeypatch.setattr(sheet, "BATCH_CELLS", 200)


@pytest.mark.parametrize("repeats", [1, 110], ids=["short", "long"])
@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_gives_the_clean_table(read, small_batches, form, repeats):
    assert read(FORMS[form](BODY * repeats)).to_dict("list") == {
        "name": ["Forêt Nord", "Müller"] * repeats,
        "code": ["01001", "53033"] * repeats,
        "agb": [1234.5, 80] * repeats,
        "height": [-2.25, 31] * repeats,
    }


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("agb\n1,5\n2,25\n", {"agb": [1.5, 2.25]}),
        ("x,y\n1,5\n2,25\n", {"x": [1, 2], "y": [5, 25]}),
        ("  x    y\n1.5    5\n2     25\n", {"x": [1.5, 2], "y": [5, 25]}),
        ("plot,2019,2020\nA,1,2\nB,3,4\n", {"plot": ["A", "B"], "2019": [1, 3], "2020": [2, 4]}),
        ("a,b\nx,y\nz,w\n", {"a": ["x", "z"], "b": ["y", "w"]}),
        (",agb\n0,1.5\n1,2.5\n", {"unnamed [column 1]": [0, 1], "agb": [1.5, 2.5]}),
        ("a;b, m\nx, y;1\n", {"a": ["x, y"], "b, m": [1]}),
        ('n,v\n"two\nlines",1\n12" pine,2\n', {"n": ["two\nlines", '12" pine'], "v": [1, 2]}),
        ("a,b\n1.234,TRUE\n5,FALSE\n", {"a": [1.234, 5], "b": [True, False]}),
        ('a,b\n"1,234",0.5\n987,1\n', {"a": [1234, 987], "b": [0.5, 1]}),
        ("a;b\n1.234;0,5\n987;1\n", {"a": [1234, 987], "b": [0.5, 1]}),
        ("a;b\n1,234;0,5\n987;1\n", {"a": [1.234, 987], "b": [0.5, 1]}),
        ("a;b\n45.12;0,5\n45.123;1\n", {"a": [45.12, 45.123], "b": [0.5, 1]}),
        ('a\n"12,34,567.5"\n', {"a": [1234567.5]}),
    ],
)
def test_tables_that_are_easy_to_misread(read, content, expected):
    assert read(content).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [("a;b\n987;1\n1.234;2\n", 1.234, 1234), ('a,b\n987,1\n"1,234",2\n', 1234, 1.234)],
)
@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_a_thousand_or_a_decimal_is_never_guessed(read, content, point, comma, delimiter):
    content = content.replace(";", delimiter)
    table = read(content)
    assert numeric_columns(table, ["b"])["b"].tolist() == [1, 2]
    with pytest.raises(InputError, match=r"plots.csv, line 3, column 'a': '1.234' could hold a decimal"):
        numeric_columns(table, ["a"])
    assert read(content, decimal=".")["a"].tolist() == [987, point]
    assert read(content, decimal=",")["a"].tolist() == [987, comma]


def test_what_was_assumed_or_skipped_is_said(read):
    with pytest.warns(SylvarWarning, match="1.234 was read as 1234"):
        read("a;b\n1.234;0,5\n")
    with pytest.warns(SylvarWarning, match="holds a total"):
        read("a,b\nx,1\nSubtotal,1\ny,2\n")
    assert "decimal point" in read("a\tb\n1.234\t5\n").attrs["notes"][0]
    assert "'Forêt'" in read(FORMS["windows-1252"](BODY)).attrs["notes"][0]
    assert read(FORMS["footer"](BODY)).attrs["dropped"] == {"footer or total": 3}
    assert read("n,v\nЛесной,1\n".encode("cp1251"), encoding="cp1251")["n"][0] == "Лесной"


@pytest.mark.parametrize(
    "word", ["NA", "n/a", "", " ", "-9999", "-9999.0", "-999", "#DIV/0!", "-", "inf", "3.4e38"]
)
def test_missing_values_and_fill_are_nan(read, word):
    table = read(f"id,agb\n1,10\n2,{word}\n3,20\n")
    np.testing.assert_array_equal(table["agb"], [10, np.nan, 20])


def test_minus_999_among_other_negative_values_is_a_value(read):
    assert read("x\n-999\n-1200\n")["x"].tolist() == [-999, -1200]


@pytest.mark.parametrize("blank", ["", "NA", "-9999"])
def test_long_integers_keep_every_digit(read, blank):
    table = read(f"shot,big,huge\n91680600300633870,18446744073709551615,{10**25 + 1}\n{blank},,5\n")
    assert labels(table["shot"]).tolist() == ["91680600300633870", None]
    assert table["shot"][0] == 91680600300633870
    assert str(table["big"][0]) == "18446744073709551615"
    assert table["huge"][0] == str(10**25 + 1)


def test_identifiers_that_a_spreadsheet_has_rounded_are_pointed_out(read):
    with pytest.warns(SylvarWarning, match="last digits were lost"):
        read("shot,h\n9.16806E+16,1\n")


@pytest.mark.parametrize(
    ("usual", "last", "expected"),
    [
        ("7", "007", ("7", "007")),
        ("7", "7.5", (7, 7.5)),
        ("7.50", "x", ("7.50", "x")),
        ("1.234", "1.234,5", (1234, 1234.5)),
        ("7", "18446744073709551615", (7, 18446744073709551615)),
    ],
)
def test_a_column_is_typed_by_all_its_rows(read, small_batches, usual, last, expected):
    column = read("id;v\n" + f"1;{usual}\n" * 600 + f"2;{last}\n")["v"]
    assert (column[0], column[600]) == expected


@pytest.mark.parametrize("before", [1, 600])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a,12 t,1", "column 'agb': '12 t' is not a number"),
        ("a,<5,1", "column 'agb': '<5' is not a number"),
        ('a,"12,5",1', "column 'agb': '12,5' does not fit the decimal mark"),
        ("a,12,5,1", "has 4 cells, but the header has 3"),
        ('a,12,"1', "a quotation mark is not closed"),
    ],
)
def test_a_bad_cell_or_row_is_named_by_its_line(read, small_batches, before, line, message):
    content = "Title\n\nname,agb,h\n" + "a,1.5,2\n" * before + f"\n{line}\n" + "a,1.5,2\n" * 2
    with pytest.raises(InputError, match=f"plots.csv, line {before + 5}.*{message}"):
        numeric_columns(read(content).iloc[::-1], ["agb"])


def test_a_stray_quote_does_not_swallow_rows(read):
    with pytest.raises(InputError, match="line 2: a quotation mark is not closed"):
        read('n,a,b\n"x,1,2\ny,3,4\nz",5,6\n')


def test_short_rows_are_padded_only_if_the_writer_trims_empty_cells(read):
    with pytest.warns(SylvarWarning, match="first on line 3"):
        assert read("a,b,c\n1,2,3\n4,5\n6,7,8\n")["b"].tolist() == [2, 5, 7]
    with pytest.raises(InputError, match="line 3, has 2 cells"):
        read("a,b,c\n1,2,\n4,5\n6,7,8\n")


def test_neither_of_two_equal_headers_is_taken_by_chance(read):
    table = read("agb,h,agb,H\n1,2,3,4\n")
    assert numeric_columns(table, ["h", "H"]).to_numpy().tolist() == [[2, 4]]
    with pytest.raises(InputError, match="2 columns that could be 'agb'"):
        numeric_columns(table, ["agb"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        (b"\xd0\xcf\x11\xe0", "old or password"),
    ],
)
def test_files_without_a_table_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_real_tables_read_as_in_pandas(data):
    paths = sorted(data.glob("*/*.csv"))
    assert len(paths) > 15
    for path in paths:
        expected = pd.read_csv(path, skipinitialspace=True).dropna(axis="columns", how="all")
        table = read_table(path).dropna(axis="columns", how="all")
        pd.testing.assert_frame_equal(table, expected, rtol=1e-13, check_dtype=False)
