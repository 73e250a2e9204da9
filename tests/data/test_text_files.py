"""Text files: their layout, and that the quick and the careful reading are one."""

import bz2
import csv
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from pytest import approx
from support import FILES, fit, ordinal_data, quiet

import pccdsl
from pccdsl._data import files, quick_text
from pccdsl._data.layout import Overrides

SLOPE = "pccfit [fw=n], numcat(4) between(lo hi) params(b:) expr(exp({b}*{k}))"
TABLE = "id,lo,hi,n\nGrave 1,1,1,40\nGrave 2,2,2,22\nGrave 3,3,3,15\nGrave 4,4,4,6\nGrave 5,1,2,9\nGrave 6,2,4,12\n"


def saved(content, folder):
    (folder / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "data.csv"


def test_footnotes_are_no_people():
    with pytest.warns(pccdsl.Caution, match="lines 9, 10: left out as notes"):
        assert fit("numcat(4) between(lo hi) mlogit", FILES / "footnote.csv").nobs == 6
    with pytest.warns(pccdsl.Caution, match="line 8: this row of totals|line 10: left out as notes"):
        assert fit(SLOPE, FILES / "total_footnote.csv").nobs == 104


@pytest.mark.parametrize(
    "footer",
    [
        "Note: ages after Smith, 1984, table 2, with changes, and more\n",
        "* estimated,,,\n",
        "Graves without bones are not listed\n",
        ",,,\n,,,104\n",
        "\nCodes\n1,infant\n2,child\n",
        "Total,,,104\nMean,2.2,2.7,17.3\n",
    ],
)
def test_other_things_under_a_table(footer, tmp_path):
    with pytest.warns(pccdsl.Caution, match="left out"):
        assert len(pccdsl.read(saved(TABLE + footer, tmp_path))) == 6


@pytest.mark.parametrize("last", ["Grave 12,,,\n", "Grave 7\n", "X7,,,\n", "\nGrave 7,1,2,3\n"])
def test_last_row_with_few_cells_is_data(last, tmp_path):
    assert len(pccdsl.read(saved(TABLE + last, tmp_path))) == 7


@pytest.mark.parametrize("word", ["Křeč", "Plzeň", "Poznań", "Łódź", "Győr", "Petrović", "Třebíč", "Čech"])
def test_central_european_letters(word, tmp_path):
    path = saved(f"site,y\n{word},1\nBrno,2\n".encode("cp1250"), tmp_path)
    with pytest.warns(pccdsl.Caution, match="--encoding"):
        assert pccdsl.read(path).site[0] == word
    assert pccdsl.read(path, encoding="cp1250").site[0] == word


def test_western_letters_need_no_warning(tmp_path):
    words = ["Müller", "Liège", "Muñoz", "Køge", "São João", "Città", "Besançon", "5 µm", "cm²"]
    assert (
        list(
            pccdsl.read(saved("\n".join(["site;y", *(f"{each};1" for each in words)]).encode("cp1252"), tmp_path)).site
        )
        == words
    )


def test_stray_quotation_marks_swallow_no_rows(tmp_path):
    assert list(pccdsl.read(FILES / "quote.txt").note) == ["a", '"b', "c", "d", "e"]
    assert list(pccdsl.read(saved('x,note\n1,"a\n2,b\n3,5"\n4,d\n', tmp_path)).x) == [1, 2, 3, 4]


def test_line_break_in_a_cell_keeps_the_line_numbers(tmp_path):
    path = saved('x,y,note\n1,1,"two\nlines, here"\noops,2,b\n3,2,c\n4,1,d\n5,1,e\n', tmp_path)
    with pytest.raises(pccdsl.DataError, match=r"row 2 \(line 4\), column 'x'"):
        fit("pccfit x, numcat(2) outcome(y) ologit", path)


def test_thousands_where_the_file_shows_its_decimal_mark(tmp_path):
    assert list(pccdsl.read(FILES / "thousands.csv").x) == [1200, 2300, 950, 1800]
    path = saved('x,y\n"1,200",1\n"2,300",2\n"1,100",2\n"2,400",1\n', tmp_path)
    with pytest.raises(pccdsl.DataError, match="--decimal"):
        fit("pccfit x, numcat(2) outcome(y) ologit", path)
    assert list(pccdsl.read(path, decimal=",").x) == [1.2, 2.3, 1.1, 2.4]


def test_row_names_from_r(tmp_path):
    expected = pd.read_csv(FILES / "r_write_table.csv")
    assert list(pccdsl.read(FILES / "r_write_table.csv").inc) == list(expected.inc)
    with pytest.raises(pccdsl.DataError, match="decimal commas"):
        pccdsl.read(saved("id,x\n1,0,5\n2,1,5\n3,2,5\n", tmp_path))


def zipped(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/data.csv", content)
    return buffer.getvalue()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed(compress, tmp_path, monkeypatch):
    path = saved(compress(TABLE.encode("utf-16")), tmp_path)
    assert fit(SLOPE, path).nobs == 104
    monkeypatch.setattr("pccdsl._limits.UNPACKED_BYTES", 100)
    with pytest.raises(pccdsl.DataError, match="over the limit"):
        pccdsl.read(path)


@pytest.fixture
def passes(monkeypatch):
    """The columns that each pass of pandas over a file was asked for."""
    asked, read_csv = [], pd.read_csv
    quick_text._exact_parsing()
    monkeypatch.setattr(pd, "read_csv", lambda *file, **how: asked.append(how["usecols"]) or read_csv(*file, **how))
    return asked


def test_only_the_model_s_columns_are_parsed_and_in_one_pass(tmp_path, passes):
    data, model = ordinal_data().assign(unused="text"), "pccfit x i.g, numcat(4) outcome(y) ologit"
    assert fit(model, saved(data.to_csv(index=False), tmp_path)).llf == fit(model, data).llf
    assert passes == [[0, 2, 3]]


@pytest.mark.parametrize(
    ("cell", "message"), [("1.2x", r"row 301 \(line 302\), column 'x': '1.2x'"), ("1,2", "line 302: there are 5 cells")]
)
def test_slip_deep_in_a_long_file(cell, message, tmp_path):
    lines = ordinal_data().to_csv(index=False).splitlines()
    lines[301] = cell + lines[301][lines[301].index(",") :]
    with pytest.raises(pccdsl.DataError, match=message):
        fit("pccfit x, numcat(4) outcome(y) ologit", saved("\n".join(lines), tmp_path))


def test_limits_are_checked_before_a_column_is_read(tmp_path, passes):
    path = saved(pd.DataFrame(np.ones((300, 40), int)).add_prefix("x").assign(y=1).to_csv(index=False), tmp_path)
    with pytest.raises(pccdsl.ModelError, match="limit of 6,000 coefficients"):
        fit("pccfit x*, numcat(200) outcome(y) mlogit", path)
    with pytest.raises(pccdsl.ModelError, match="limit of 6,000 coefficients"):
        fit("pccfit x0-x29, numcat(201) outcome(y) mlogit", path)
    assert not passes


def random_file(random):
    """A table in some ordinary dialect, with its numbers, and the options that it needs."""
    rows, delimiter = int(random.integers(280, 330)), random.choice([",", ";", "\t", " ", "|"])
    mark = "," if delimiter != "," and random.random() < 0.5 else "."
    gap = random.choice(["NA", ".", "?", "-99"] + [""] * (delimiter != " "))
    numbers = pd.DataFrame({f"x{n}": random.normal(size=rows) * 10.0 ** random.integers(-7, 7) for n in range(2)})
    numbers = numbers.assign(z=numbers.x0.rank().round() / 4, n=random.integers(0, 5000, rows).astype(float))
    numbers = numbers.mask(random.random(numbers.shape) < random.choice([0, 0.1]))
    texts = numbers.map(lambda value: gap if np.isnan(value) else repr(value).removesuffix(".0").replace(".", mark))
    texts["site"] = random.choice(["north", "New York", "a,b;c", 'the "Mound"', "Křeč", "007"], rows)
    texts["code"] = random.choice(["1.1", "1.10", "202401010000000001", "202401010000000002"], rows)
    texts = texts[random.permutation(texts.columns)]
    writer = csv.writer(
        text := io.StringIO(), delimiter=delimiter, quoting=int(random.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    )
    writer.writerows([["Burials"], []] * (random.random() < 0.3) + [list(texts)])
    ending = [""] * (delimiter != " " and random.random() < 0.2)
    for row in texts.to_numpy().tolist():
        writer.writerows(
            [row + ending] + [[""] * random.choice([0, 6]) * (delimiter != " ")] * (random.random() < 0.01)
        )
    writer.writerows([[], ["Source: simulated"]] * (random.random() < 0.3))
    content = text.getvalue().replace("\r\n", random.choice(["\r\n", "\n", "\r"]))
    return (
        content.encode(random.choice(["utf-8", "utf-8-sig", "utf-16"])),
        numbers,
        Overrides(missing=("-99",) * (gap == "-99")),
    )


def everything_in(path, overrides):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = files.read_table(path, overrides)
    found = {"lines": list(table.lines), "warnings": [str(each.message) for each in caught]}
    for name in table.names:
        try:
            numbers = np.nan_to_num(table.numbers(name), nan=-1e99).tolist()
        except pccdsl.DataError as error:
            numbers = str(error)
        kind, column = table.is_text(name), table.distinct_as_they_are(name)
        found[name] = numbers, kind, list(table.is_missing(name)), column.texts, list(column.codes)
    return table, found


@pytest.mark.parametrize("seed", range(60))
def test_quick_and_careful_reading_agree(seed, tmp_path, monkeypatch):
    content, numbers, overrides = random_file(np.random.default_rng(seed))
    if seed % 2:  # In several pieces, as a large file is.
        monkeypatch.setattr(quick_text, "_PIECE", 1000)
        monkeypatch.setattr(quick_text, "_FEWEST_LINES", 1)
    table, quick = everything_in(saved(content, tmp_path), overrides)
    assert isinstance(table.columns, quick_text.TextColumns)
    for name, values in numbers.items():
        assert quick[name][0] == approx(list(values.fillna(-1e99)), rel=0, abs=0)
    monkeypatch.setattr(files, "quick_table", lambda *_: None)
    assert everything_in(tmp_path / "data.csv", overrides)[1] == quick


def damaged(content, random):
    content = bytearray(content)
    for _ in range(random.integers(1, 4)):
        place = int(random.integers(len(content) + 1))
        junk = random.choice([b'"', b",", b"\n", b" ", b";", b"e", b"-", b"\r", b"'", b"\t", random.bytes(3) + b"x"])
        content[place : place + random.choice([0, 1, 40, 10**6], p=[0.5, 0.3, 0.1, 0.1])] = junk
    return bytes(content)


@pytest.mark.parametrize("seed", range(10))
def test_damaged_text_is_read_alike_or_refused_alike(seed, tmp_path, monkeypatch):
    def outcome(overrides):
        try:
            return everything_in(tmp_path / "data.csv", overrides)[1]
        except pccdsl.DataError as error:
            return str(error)

    random = np.random.default_rng([1, seed])
    for _ in range(12):
        content, _, overrides = random_file(random)
        saved(damaged(content, random), tmp_path)
        quick = outcome(overrides)
        with monkeypatch.context() as patch:
            patch.setattr(files, "quick_table", lambda *_: None)
            assert outcome(overrides) == quick


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "csv.gz": lambda frame, path: frame.to_csv(path),
    "csv.zip": lambda frame, path: frame.to_csv(path),
    "csv": lambda frame, path: frame.to_csv(path),
}


@pytest.mark.filterwarnings("ignore::UnicodeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("kind", WRITERS)
def test_damaged_file_is_read_or_gets_a_data_error(kind, tmp_path):
    WRITERS[kind](ordinal_data(20), path := tmp_path / f"data.{kind}")
    content, random, refused = path.read_bytes(), np.random.default_rng(2), 0
    for _ in range(60):
        path.write_bytes(damaged(content, random))
        try:
            with quiet():
                pccdsl.read(path)
        except pccdsl.DataError as error:
            refused += path.name in str(error)
    assert refused


@pytest.mark.parametrize("copies", [1, 60])
@pytest.mark.parametrize(
    "footer", ["Total (n=%d),,,%d", "All graves,,,%d", ",1,4,%d", "Total,,,%d\nCount,6,6,6", "Min,1,1,6\nMax,4,4,40"]
)
def test_totals_under_other_names(footer, copies, tmp_path):
    header, body = TABLE.split("\n", 1)
    with pytest.warns(pccdsl.Caution, match="totals is left out"):
        path = saved(f"{header}\n{body * copies}{footer.replace('%d', str(104 * copies))}\n", tmp_path)
        assert pccdsl.read(path).n.sum() == 104 * copies


@pytest.mark.parametrize("last", ["SD,1,2,3", "All Saints,1,2,3", ",1,2,3"])
def test_last_row_that_is_no_total(last, tmp_path):
    assert len(pccdsl.read(saved(TABLE + last, tmp_path))) == 7


@pytest.mark.parametrize("copies", [1, 60])
def test_cell_that_has_dropped_out(copies, tmp_path):
    header, body = TABLE.split("\n", 1)
    with pytest.warns(pccdsl.Caution, match="line 2: fewer cells"):
        pccdsl.read(saved(f"{header}\nGrave 0,1,9\n{body * copies}", tmp_path))


def test_forgotten_percent_sign(tmp_path):
    with pytest.warns(pccdsl.Caution, match=r"line 3.*'47.4' is read as 47.4, and '43.5%' as 0.435"):
        pccdsl.read(saved("x,y\n43.5%,1\n47.4,2\n50%,1\n", tmp_path))


def test_negative_zero_is_a_number(tmp_path):
    assert pccdsl.read(saved("x,y\n-0.0,1\n0.0,2\n10.5,1\n9.5,2\n", tmp_path)).x.max() == 10.5


def test_quotation_marks_as_r_writes_them(tmp_path):
    text = '"x" "find"\n"1" 1 "5\\" nail"\n"2" 2 "a \\"b\\" c"\n"3" 3 "pot"\n'
    assert list(pccdsl.read(saved(text, tmp_path)).find) == ['5" nail', 'a "b" c', "pot"]


def test_one_stray_byte_in_utf_8(tmp_path):
    with pytest.warns(pccdsl.Caution, match="line 4: a letter is not in UTF-8"):
        frame = pccdsl.read(saved("site,y\nKöln,1\nMünster,2\n".encode() + "Köln,1\n".encode("cp1252"), tmp_path))
    assert list(frame.site) == ["Köln", "Münster", "Köln"]


@pytest.mark.parametrize(
    ("cells", "delimiter", "code", "expected"),
    [
        (["9.999", "1.25", "9999"], ",", 9999, [9.999, 1.25, np.nan]),
        (["9.999", "1.25", "9999"], ",", 9.999, [np.nan, 1.25, 9999]),
        (["9,999", "1,25", "9.999"], ";", 9999, [9.999, 1.25, np.nan]),
        (["9.999", "1.25", "9999,0"], ";", 9999, [9.999, 1.25, np.nan]),
        (["9.999", "950", "12"], ";", 9999, [np.nan, 950, 12]),
    ],
)
@pytest.mark.parametrize("times", [1, 100])
def test_a_missing_code_is_compared_under_the_column_s_decimal_mark(cells, delimiter, code, expected, times, tmp_path):
    path = saved("".join(f"{cell}{delimiter}a\n" for cell in ["x", *cells * times]), tmp_path)
    assert list(pccdsl.read(path, missing=code).x) == approx(expected * times, nan_ok=True)


def test_a_missing_code_is_compared_with_a_spreadsheet_s_numbers_as_they_are(tmp_path):
    pd.DataFrame({"x": [9.999, 9999, -99.9], "g": "a"}).to_excel(tmp_path / "a.xlsx", index=False)
    for decimal in (None, ","):
        values = pccdsl.read(tmp_path / "a.xlsx", missing="9999 -99.90", decimal=decimal).x
        assert list(values) == approx([9.999, np.nan, np.nan], nan_ok=True)
