"""Tables are for reading: no p-value of 0, whole counts, causes first, and on a page no more digits than are known."""

import re

import numpy as np
import pytest
from support import EXAMPLES, fit

import pccdsl
from pccdsl._report.reading import for_reading
from pccdsl._report.text import Section

GALLERY = EXAMPLES / "gallery_simulated.csv"


def test_p_values_and_counts(run):
    printed = run("fit", "pccfit x, outcome(grade) ologit", GALLERY, "--save", "fit.json").stdout
    assert "p < 0.0001" in printed
    run("table", "fit.json", "--out", "table.md")
    for text in (printed, run("table", "fit.json").stdout, run("wald", "fit.json", "x").stdout):
        assert "<0.0001" in text
        assert not re.search(r"\b0\.0+\b", text)
    assert re.search(r"^1 +\d+ +\d+\.\d\d$", run("gof", "fit.json", "--data", GALLERY).stdout, re.MULTILINE)


def test_dropped_rows_come_before_the_warnings_that_they_explain():
    data = {"x": [0, 0, 0, 1, 1, 1], "site": list("aaaaab"), "y": [0, 1, 0, 1, 1, None]}
    with pytest.warns(pccdsl.Caution) as raised:
        result = fit('pccfit x, outcome(y) logit offset(site == "b")', data)
    kinds = [str(each.message).partition(":")[0] for each in raised]
    assert kinds == ["dropped_rows", "the data", "separation"]
    assert [kind for kind, _ in result.summary().cautions][:2] == ["dropped_rows", "separation"]


@pytest.mark.parametrize(
    ("printed", "shown"),
    [
        ("0.6428819 0.0900314 0.4664235", "0.643 0.090 0.466"),
        ("12345.67 312.3456 11733.48", "12350 310 11730"),
        ("4.8365e-09 3.1234e-10 4.2243e-09", "4.84e-09 3.1e-10 4.22e-09"),
        ("0.0030000 0.2600000 1.2345e-09", "0.003 0.26 1e-09"),
        ("1.234567 . inf", "1.235 . inf"),
    ],
)
def test_digits_that_the_standard_error_warrants(printed, shown):
    section = for_reading(Section("", ["label", "est", "se", "lb 90%"], [["1.2345678", *printed.split()]]))
    assert section.rows == [["1.2345678", *shown.split()]]
    assert section.header[1:] == ["estimate", "standard error", "90% lower limit"]


def test_the_page_has_words_and_few_digits(tmp_path):
    fit("pccfit x, outcome(test1) logit eform\nnlcom 2*_b[x]", GALLERY).report(tmp_path / "fit.html")
    cells = re.findall(r"<t[hd][^>]*>([^<]*)<", (tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert {"from the observed information", "95% lower limit", "standard error"} <= set(cells)
    assert not {"oim", "lb", "est", "lb 95%"} & set(cells)
    assert np.max([len(digits) for cell in cells for digits in re.findall(r"\.(\d+)", cell)]) <= 4
