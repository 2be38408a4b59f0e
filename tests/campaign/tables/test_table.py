import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

from campaign._tables.table import read_table, source
from campaign._util.errors import CampaignError

CLEAN = "a,part,y\n0.5,café,1250.25\n-2,film,NA\n1.234,film,0.003\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ALIGNED = "    a  part        y\n  0.5  café  1250.25\n   -2  film       NA\n1.234  film    0.003\n"
HEADER, ROWS = CLEAN.split("\n", 1)

FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs with decimal commas": SEMICOLONS.replace(";", "\t"),
    "aligned": ALIGNED,
    "aligned with decimal commas": ALIGNED.replace(".", ","),
    "aligned by tabs": "a\tpart\t\ty\n0.5\t\tcafé\t1250.25\n-2\tfilm\tNA\n1.234\tfilm\t\t0.003\n",
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons with decimal commas": SEMICOLONS,
    "grouped thousands": SEMICOLONS.replace("1250", "1.250"),
    "spaced thousands": SEMICOLONS.replace("1250", "1\u00a0250"),
    "quoted thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "declared separator": "sep=;\n" + SEMICOLONS,
    "markdown": "|a|part|y|\n|---|---|---|\n|" + ROWS.replace(",", "|").replace("\n", "|\n|"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no bom": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "title": "Runs of 3 May\n\n" + CLEAN,
    "padded title": "Runs,,\nseed,42,\n,,\n" + CLEAN,
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "title as wide as the table": "Runs, May, final\n" + CLEAN,
    "title over aligned text": "My old runs\n" + ALIGNED,
    "comments": f'# a 5" pipe, by me, today\n{HEADER}\n# one, two, three\n{ROWS}# end\n',
    "# header": "# made by sim 2.0\n# " + CLEAN,
    "# header over aligned text": "# three word title\n#" + ALIGNED,
    "# header with spaces over commas": "# a part y\n" + ROWS,
    "units": f"{HEADER}\n[m],,[kg]\n{ROWS}",
    "dashes for units": f"{HEADER}\n-,,-\n{ROWS}",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator on rows": HEADER + "\n" + ROWS.replace("\n", ",\n"),
    "trailing separator on the header": f"{HEADER},\n{ROWS}",
    "empty first column": "," + CLEAN.replace("\n", "\n,"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "tabs after commas": CLEAN.replace(",", ",\t"),
    "upper case": HEADER.upper() + "\n" + ROWS,
    "fortran": CLEAN.replace("1250.25", "1.25025D+03").replace("0.003", "0.3-002"),
    "empty cell": CLEAN.replace("NA", ""),
    "spreadsheet NA": CLEAN.replace("NA", "#N/A"),
    "unicode minus": CLEAN.replace("-", "−"),
    "repeated header": CLEAN.replace("-2", f"{HEADER}\n-2"),
    "footer": CLEAN + "\nExported by sim\n",
    "totals": CLEAN + "Total,,1250.253\n",
}


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def assert_clean(table):
    assert [name.lower() for name in table.names] == ["a", "part", "y"]
    assert table.numbers("a").tolist() == [0.5, -2, 1.234]
    assert table.texts("part").tolist() == ["café", "film", "film"]
    np.testing.assert_array_equal(table.numbers("y"), [1250.25, np.nan, 0.003])
    assert len(table) == 3


@pytest.mark.parametrize("expect", [(), ("y",)])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(table, form, expect):
    assert_clean(table(FORMS[form], expect=expect))


def test_a_gzipped_file_is_read(tmp_path):
    (tmp_path / "runs.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    assert_clean(read_table(tmp_path / "runs.csv.gz"))


@pytest.mark.parametrize(
    "text",
    [
        "# Time-averaged data for fix 1\n# TimeStep c_temp rho\n100 1.5 0.8\n200 1.4 0.9\n",
        "# Fix print\n# step rho\n100 0.8\n200 0.9\n",
        "# step, rho\n100 0.8\n200 0.9\n",
        "rho\n0.8\n0.9\n",
        "# rho\n0.8\n0.9",
        "Results, final\nrho\n0,8\n0,9\n",
        "rho (g/cm3)\n0.8\n0.9\n",
        "# t (s) rho [g/cm3]\n100 0.8\n200 0.9\n",
        "time step    rho\n100          0.8\n200          0.9\n",
        '"t" "rho"\n"1" 100 0.8\n"2" 200 0.9\n',
        "n,2\npart,rho\nfilm,0.8\nfoil,0.9\n",
        "".join(f"key{k},{k}\n" for k in range(12)) + "t,u,rho\n1,1,0.8\n2,2,0.9\n",
        "t,rho\ns,kg\n1,0.8\n2,0.9\n",
        'note,rho\n"two\nlines, ""quoted""",0.8\n5" pipe,0.9\n',
        "! by sim\n! t rho\n1 0.8\n2 0.9\n",
        "t,rho,,\n1,0.8,,odd\n2,0.9,,\n",
        "t,rho,note\n1,0.8,odd\n2,0.9\n",
    ],
)
def test_what_programs_write_is_read(table, text):
    assert table(text, expect=["rho"]).numbers("rho").tolist() == [0.8, 0.9]


@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("n  part       y\n1  thin film  5\n2  wet foil   6\n", ["thin film", "wet foil"]),
        ("  n       part  y\n  1  thin film  5\n  2   wet foil  6\n", ["thin film", "wet foil"]),
        ("   n  part  y\n1  1 films  5\n2  2 foils  6\n", ["films", "foils"]),  # as R prints
    ],
)
def test_a_count_beside_labels_with_spaces_shifts_no_column(table, text, part):
    read = table(text, expect=["y"])
    assert (read.numbers("n").tolist(), read.texts("part").tolist()) == ([1, 2], part)


def test_columns_with_no_header_are_numbered(table):
    numbered = table("# Fix print output for fix 1\n100 0.8\n200 0.9\n")
    assert numbered.numbers("2").tolist() == [0.8, 0.9]
    with pytest.raises(CampaignError, match="no line names its 2 columns"):
        numbered.numbers("rho")


def test_names_that_differ_in_case_stay_apart(table):
    assert table("t,T\n1,300\n").numbers("T").tolist() == [300]


def test_a_name_that_starts_with_a_comment_mark_is_found(table):
    assert table("# of pumps,y\n3,1\n").numbers("# of pumps").tolist() == [3]


def test_labels_are_spelt_as_the_choices_are(table):
    read = table("part,y\nFILM,1\nco,2\nCO,3\n+1,4\n").texts("part", ["film", "Co", "CO", "-1"])
    assert read.tolist() == ["film", "co", "CO", "+1"]


def test_a_column_of_truths_is_ones_and_zeros(table):
    read = table("a,y\n1,TRUE\n2,NA\n3,False\n").numbers("y")
    np.testing.assert_array_equal(read, [1, np.nan, 0])


def test_a_first_row_that_looks_like_units_is_kept(table):
    assert table("part,y\nA,-\nB,1\n").texts("part").tolist() == ["A", "B"]


def test_a_table_of_labels_alone_is_read(table):
    assert table("part,make\nfilm,none\nfoil,b\n").texts("make").tolist() == ["none", "b"]


@pytest.mark.parametrize(
    "text",
    [
        'a,y\n0.5,7\n0.5,"1,234"\n',
        "a;y\n1;7\n2;1,234\n",
        "a\ty\n1\t7.5\n2\t1,234\n",
        "a;y\n0,5;987\n0,5;1.234\n",
        "a;y\n1;987\n2;1.234\n",
        "a\ty\n1\t987\n2\t1.234\n",
        "y\n7\n1,234\n",
    ],
)
def test_an_ambiguous_number_names_its_place_and_the_option(table, text):
    with pytest.raises(CampaignError, match=r"runs.csv, line 3, column 'y'.*--decimal comma"):
        table(text).numbers("y")


@pytest.mark.parametrize(("decimal", "value"), [("point", 1234), ("comma", 1.234)])
def test_the_option_settles_it(table, decimal, value):
    assert table("a;y\n1;1,234\n", decimal=decimal).numbers("y").tolist() == [value]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,y\n1,oops\n2,3\n", r"line 2, column 'y': 'oops' is not a number"),
        ("a,y\n1,2\n2,1_0\n", r"line 3, column 'y'"),
        ("y\n****\n2\n3\n", r"line 2, column 'y'"),
        ("a,b,y\n1,2,3\n1,3\n4,5,6\n", r"line 3: 2 cells, but the header on line 1 has 3"),
        ("a b y\n1 2 3\n1   3\n4 5 6\n", r"line 3: 2 cells"),
        ("a,y\n1,5,2,5\n2,5,3,5\n", r"line 2: 4 cells.*decimal commas"),
        ("a,y,\n1,2,\n4,1,234\n1,1,\n", r"line 3: 3 cells"),
        ("a y\n1.0D+00 2.0D-01\n2.0D+00-3.0D-01\n", r"line 3: 1 cell"),
        ("a,y\n1,2\nsecond batch\n3,4\n", r"line 3: 'second batch' is not a row"),
        ("a,y\n1,2\ny,a\n3,4\n", r"line 3: a second header"),
        ("y,y\n1,2\n", r"columns 1 and 2 are both 'y'"),
        ("y (mean),y (sd)\n1,2\n", r"'y' could be 'y \(mean\)' or 'y \(sd\)'"),
        ("a,yy\n1,2\n", r"no column 'y' among a, yy. Did you mean 'yy'"),
        ("", "holds no table"),
        ("a,y\n1,23".encode("utf-16")[:-1], "truncated data"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Save it as CSV or xlsx"),
        (b"PK\x03\x04 torn", "cannot be read as an xlsx"),
    ],
)
def test_a_broken_table_is_refused_with_its_place(table, text, message):
    with pytest.raises(CampaignError, match=message):
        table(text, expect=["y"]).numbers("y")


def test_what_is_left_out_is_noted(table):
    read = table("a,y\n1,2\n#2,3\n3,4\nTotal,6\n")
    assert [read.line(row) for row in range(len(read))] == [2, 4]
    assert "line 3" in read.notes[0]
    assert "line 5" in read.notes[1]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "runs.xlsx")
    return path / "runs.xlsx"


SHEET = [["a", "part", "y"], [0.5, "café", "1250,25"], [-2, "film"], [1.234, "film ", 0.003]]


def test_a_workbook_gives_the_clean_result(tmp_path):
    shifted = [[None, "Old runs"], [], *([None, *row] for row in SHEET)]
    assert_clean(read_table(workbook(tmp_path, notes=[["Read me"]], runs=shifted)))


def test_two_sheets_of_runs_need_a_choice(tmp_path):
    path = workbook(tmp_path, may=SHEET[:2], june=SHEET)
    with pytest.raises(CampaignError, match=r"may, june.*--sheet"):
        read_table(path)
    assert_clean(read_table(path, sheet="June"))


def test_a_formula_that_was_never_computed_is_not_a_missing_value(tmp_path):
    with pytest.raises(CampaignError, match="line 3, column 'y': '=A3"):
        read_table(workbook(tmp_path, runs=[["a", "y"], [1, 2], [2, "=A3*2"]])).numbers("y")


@pytest.fixture
def large(monkeypatch):
    """Lines of a table that spans many blocks, and its values."""
    monkeypatch.setattr(source, "FIRST_BLOCK", 4096)
    monkeypatch.setattr(source, "BLOCK", 8192)
    rng = np.random.default_rng(0)
    y = rng.normal(size=1000) * 10.0 ** rng.integers(-200, 200, 1000)
    return ["a,part,y", *(f"{i},p{i % 3},{v!r}" for i, v in enumerate(y.tolist()))], y


@pytest.mark.parametrize(
    "respell",
    [
        str,
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "  ").replace("e", "D"),
        lambda text: text.replace("\n", ",\r\n").encode("utf-16"),
        lambda text: "Title\r" + text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n800,", "\n\n800,").replace(",", " "),
        lambda text: text.replace("\n700,", "\n\n# note\n,,\n700,"),
        lambda text: text.replace("p0", '"p0"').replace("p2", '"p\n2"'),
    ],
)
def test_a_large_table_is_read_bit_for_bit(table, large, respell):
    lines, y = large
    read = table(respell("\n".join(lines) + "\n"))
    assert read.numbers("y").tobytes() == y.tobytes()
    assert read.texts("part")[[0, 997]].tolist() == ["p0", "p1"]
    assert read.texts("a")[-1] == "999"


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("row", ["7,p1", "7,p1,2,3", "7,p1,oops", "7,p1,1e999", "7,p1,TRUE"])
def test_a_slip_deep_in_a_large_table_is_found(table, large, row, separator):
    lines, _ = large
    lines[800] = row
    with pytest.raises(CampaignError, match="line 801"):
        table("\n".join(lines).replace(",", separator)).numbers("y")


@pytest.mark.parametrize("rows", [200, 3000])
def test_grouped_thousands_far_below_the_header_are_no_fraction(table, large, rows):
    with pytest.raises(CampaignError, match=f"line {rows + 2}, column 'y'.*--decimal comma"):
        table("a;y\n" + "1;987\n" * rows + "2;1.234\n").numbers("y")


def test_a_small_table_imports_nothing_heavy(tmp_path):
    (tmp_path / "t.csv").write_text("y\n1\n")
    code = (
        "import sys, pathlib, campaign._tables.table as t;"
        "t.read_table(pathlib.Path('t.csv')).numbers('y');"
        "print(*{'pandas', 'dask', 'zarr', 'openpyxl'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b""
