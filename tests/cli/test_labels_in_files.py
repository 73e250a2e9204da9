"""Labels reach every kind of file, and cannot spoil it."""

import csv
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from support import EXAMPLES, ROOT, fit, probit_data

import pccdsl
from pccdsl._report.files import write_table

SEXES, AGES = {0: "female", 1: "male"}, {1: "<20", 2: "20-39", 3: "40+"}
PEOPLE = pd.DataFrame({"y": [1, 2, 3, 3, 1, 2, 2, 3, 1, np.nan], "sex": [0, 1] * 5})
DESCRIPTIONS = {"y": "Age class", "sex": "Sex of the skeleton"}
LABELLED_MODEL = 'labels("<20" "20-39" "40+") outcome(y) mlogit'
UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]")


def read_stata(path):
    frame, details = pyreadstat.read_dta(path)
    return frame, details.column_names_to_labels, details.variable_value_labels


def test_headings_that_stata_forbids_become_variable_labels(run):
    PEOPLE.to_csv("data.csv")
    run("fit", LABELLED_MODEL, "data.csv", "--save", "fit.json")
    assert not run("predict", "fit.json", "data.csv", "--out", "p.dta").stderr
    assert read_stata("p.dta")[1] == {"_20": "<20", "_20_39": "20-39", "_40_": "40+"}


def test_names_that_would_collide_stay_apart(tmp_path):
    headings = ["<20", ">20", "_20", "if", "é≥1", "a" * 40 + "1", "a" * 40 + "2", "twice", "twice"]
    write_table(tmp_path / "t.dta", pd.DataFrame([range(9)], columns=headings))
    frame, labels, _ = read_stata(tmp_path / "t.dta")
    assert list(labels.values()) == headings
    assert list(frame.iloc[0]) == list(range(9))
    assert labels["_20"] == "_20"
    assert all(name.isidentifier() and len(name) <= 32 and name != "if" for name in labels)


def test_long_identifiers_keep_their_digits(tmp_path):
    write_table(tmp_path / "t.dta", pd.DataFrame({"id": [2**60, 2**60 + 1]}))
    assert list(read_stata(tmp_path / "t.dta")[0].id) == [str(2**60), str(2**60 + 1)]


@pytest.mark.parametrize("model", [LABELLED_MODEL, "numcat(3) outcome(y) mlogit"])
@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_imputed_data_keep_their_labels(run, model, write):
    write(PEOPLE, "data", column_labels=DESCRIPTIONS, variable_value_labels={"y": AGES, "sex": SEXES})
    run("impute", model, "data", "--m", "2", "--out", "completed.dta")
    frame, variable_labels, value_labels = read_stata("completed.dta")
    assert variable_labels == {"imputation": "imputation", **DESCRIPTIONS}
    assert value_labels == {"y": AGES, "sex": SEXES}
    assert list(frame.y[:9]) == list(PEOPLE.y[:9]) and frame.y[9] in AGES


def test_labels_of_codes_are_not_put_on_categories(run):
    labels = {"y": {1: "2", 2: "1", 3: "1-2"}, "sex": SEXES}
    PEOPLE.to_stata("data.dta", write_index=False, value_labels=labels)
    run("impute", "numcat(2) outcome(y) mlogit", "data.dta", "--m", "1", "--out", "completed.dta")
    frame, _, value_labels = read_stata("completed.dta")
    assert list(frame.y[:2]) == [2, 1]
    assert value_labels == {"sex": SEXES}


def test_evidence_keeps_the_labels_of_the_cases(run):
    cases = pd.read_csv(EXAMPLES / "cases_simulated.csv")[:2].drop(columns="case").assign(site=[0, 1])
    cases.to_stata("cases.dta", variable_labels={"site": "Where found"}, value_labels={"site": {0: "cave", 1: "pit"}})
    run(
        "age",
        "evidence",
        ROOT / "tests/results/saved/format1_traits.json",
        "cases.dta",
        "--ages",
        "0 9",
        "--out",
        "e.dta",
    )
    _, variable_labels, value_labels = read_stata("e.dta")
    assert (variable_labels["site"], value_labels) == ("Where found", {"site": {0: "cave", 1: "pit"}})


def test_control_characters_spoil_no_output(run):
    levels = ["a\x01b", "c\x1bd", "e\ufffef"]
    pd.DataFrame({"y": [1, 2] * 6, "g": np.repeat(levels, 4)}).to_csv("data.csv")
    model = 'pccfit g, labels("u\x02v" "w\x9bx") outcome(y) mlogit'
    run("fit", model, "data.csv", "--save", "fit.json", "--report", "page.html", "--plot", "fit.svg")
    for ending in ("xlsx", "tex", "md"):
        printed = run("prob", "fit.json", "--over", "g", "--out", f"t.{ending}", "--plot", "over.svg").stdout
    assert not UNPRINTABLE.search(run("compile", model, "--emit", "latex").stdout)
    for picture in ("fit.svg", "over.svg"):
        ElementTree.parse(picture)
    cells = " ".join(str(cell) for row in openpyxl.load_workbook("t.xlsx").active.values for cell in row)
    for text in (printed, cells, *(Path(name).read_text() for name in ("t.tex", "t.md", "page.html", "over.svg"))):
        assert not UNPRINTABLE.search(text)
        assert all(label in text for label in ("c d", "e f", "u v", "w x"))


def test_a_response_with_a_control_character_is_drawn(tmp_path):
    data = probit_data(100, 1).rename(columns={"W": "W\x01"}).dropna()
    fit("continuous(`W\x01`, params(m: x | s:) mean({m}) sd(exp({s})))", data).plot().savefig(tmp_path / "p.svg")
    ElementTree.parse(tmp_path / "p.svg")


def test_no_character_splits_or_cuts_a_row(tmp_path):
    table = pd.DataFrame({"label": ["a\rb", "c\0d", "e\n\nf", "g"], "est": [1.0, 2.0, 3.0, 4.0]})
    for ending in ("csv", "dta", "tex"):
        write_table(tmp_path / f"t.{ending}", table)
    with (tmp_path / "t.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["label", "a\nb", "c d", "e\n\nf", "g"]
    assert read_stata(tmp_path / "t.dta")[0].label[1] == "c d"
    assert "\ne  f & " in (tmp_path / "t.tex").read_text()


def test_a_table_too_large_for_a_sheet(tmp_path):
    with pytest.raises(pccdsl.Error, match=r"write a \.csv file"):
        write_table(tmp_path / "t.xlsx", pd.DataFrame(np.zeros((1, 16_385))))


def test_dates_of_stata_stay_dates(run):
    units = {"day": "td", "moment": "tc", "month": "tm", "quarter": "tq"}
    dates = pd.to_datetime(pd.Series([None] + ["2020-04-01"] * 9))
    PEOPLE.assign(**dict.fromkeys(units, dates)).to_stata("data.dta", convert_dates=dict(units), write_index=False)
    for out, read in (("o.dta", pd.read_stata), ("o.csv", pd.read_csv), ("o.xlsx", pd.read_excel)):
        run("impute", LABELLED_MODEL, "data.dta", "--m", 1, "--out", out)
        for column in units:
            assert list(pd.to_datetime(read(out)[column])) == list(dates[:9])
    formats = pyreadstat.read_dta("o.dta")[1].original_variable_types
    assert all(formats[column] == f"%{unit}" for column, unit in units.items())


@pytest.mark.parametrize("source", ["data.parquet", "data.xlsx", "data.sav"])
def test_other_dates_become_those_of_stata(run, source):
    day = pd.to_datetime(pd.Series([None] + ["1955-04-03"] * 9))
    rows = PEOPLE.assign(day=day, moment=day + pd.Timedelta(hours=6))
    {"t": rows.to_parquet, "x": rows.to_excel, "v": lambda path: pyreadstat.write_sav(rows, path)}[source[-1]](source)
    run("impute", LABELLED_MODEL, source, "--m", 1, "--out", "o.dta")
    for column in ("day", "moment"):
        assert list(pd.read_stata("o.dta")[column]) == list(rows[column][:9])
