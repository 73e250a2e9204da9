"""How the ages in a grave list are read."""

import math

import pandas as pd
import pytest
from pytest import approx
from support import quiet

import pccdsl
from pccdsl import demography

OPEN = math.inf


def readings(entries, **options):
    with quiet():
        table = demography.cemetery({"age": entries}, method="spread", **options)
    return {row["entry"]: (row["from"], row["to"]) for row in table.attrs["entries"]["rows"]}


@pytest.mark.parametrize(
    ("entries", "limits"),
    [
        ("20-30|20 – 30|20 to 30|20-30 years|ca. 20-30|20-30?|25+/-5|25 ± 5|25+-5|20 bis 30 J.", (20, 30)),
        ("60+|60-x|60-|>60|> 60|≥60|60 and over|senilis|Sen.|senil|60+ years", (60, OPEN)),
        ("<60|under 60|x-60", (0, 60)),
        ("inf_I|Infans I|inf. 1|infans1|INF I", (0, 7)),
        ("inf II|infans_2", (7, 14)),
        ("inf|inf I-II|inf I/inf II", (0, 14)),
        ("juv|Juvenis|iuvenil", (14, 20)),
        ("adult-matur|ad/mat|adultus - maturus", (20, 60)),
        ("matur-senil|mat+", (40, OPEN)),
        ("35|35.5|35 y|35-35", (35, 36)),
        ("6-18 months|0,5-1,5|0.5-1.5|1 y +/- 6 m|6 m - 1.5 y", (0.5, 1.5)),
        ("1+/-2", (0, 3)),
        ("40-60+|40->60|+ de 40 ans", (40, OPEN)),
        ("[20-30[|[20-30]|adult (20-30)|20-(30)", (20, 30)),
        ("Fetus|fötal|36-38 SSW|38 SA|32 weeks gestation|38-40 weeks|périnatal", (0, 0.0833)),
        ("birth-6 months|0-26.09 weeks", (0, 0.5)),
    ],
)
def test_spellings(entries, limits):
    assert readings(entries.split("|"), upper="excluded") == dict.fromkeys(entries.split("|"), limits)


@pytest.mark.parametrize(
    ("entries", "ends"),
    [
        ("20-29 30-39 40+", [30, 40, OPEN]),
        ("20-30 30-40 25-35", [30, 40, 35]),
        ("21-30 31-40", [31, 41]),
        ("0-5m 6-11m 12-23m 2-4 5-9", [0.5, 1, 2, 5, 10]),
        ("0-1 1-4 5-9 10-14", [1, 5, 10, 15]),
        ("20-29 40-49", [30, 50]),
    ],
)
def test_the_upper_year_is_worked_out(entries, ends):
    found = readings(entries.split())
    assert [found[entry][1] for entry in entries.split()] == ends


def test_the_upper_year_is_stated_or_doubted():
    assert readings(["20-30", "30-40"], upper="included")["20-30"] == (20, 31)
    assert readings(["20-29", "30-39"], upper="excluded")["20-29"] == (20, 29)
    assert readings(["41-50", "51-60", ">60"])[">60"] == (61, OPEN)
    with pytest.warns(pccdsl.Caution, match="give --upper"):
        demography.cemetery({"age": ["22-27", "33-38"]}, method="spread")


def test_english_words_are_narrow_only_beside_the_latin_classes():
    assert (
        readings(["adult", "matur", "juvenile", "inf II"]).items() >= {"adult": (20, 40), "juvenile": (14, 20)}.items()
    )
    assert readings(["adult", "juvenile"]) == {"adult": (20, OPEN), "juvenile": (0, 20)}


@pytest.mark.parametrize(
    ("entry", "group", "message"),
    [
        ("adult", "f", "'adult' is read as 20 or older"),
        ("38-40 weeks", "f", "taken as foetuses"),
        ("0-20", "f", "'0-20' has just as many people"),
        ("20-30", "f?", "a group of its own"),
        ("20-30", "Total", "if its rows are totals"),
    ],
)
def test_doubtful_rows(entry, group, message):
    data = {"age": ["0-10", "10-20", "20-30", entry], "people": [4, 5, 40, 9], "sex": ["f", "f", "f", group]}
    with pytest.warns(pccdsl.Caution, match=message):
        demography.cemetery(data, count="people", by="sex", method="spread")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("30-20", "higher age first"),
        ("maturrus", "did you mean 'maturus'"),
        ("infant", "define it in --classes"),
        ("young adult", "define it in --classes"),
        ("05-Sep", "into a date"),
        ("45905", "into a date"),
        ("999", "over 120"),
        ("-9", "is not an age"),
    ],
)
def test_an_entry_that_cannot_be_read_names_its_row(tmp_path, entry, message):
    (tmp_path / "list.csv").write_text(f"grave,age\n1,20-30\n2,{entry}\n3,30-40\n")
    with pytest.raises(pccdsl.DataError, match=rf"row 2 \(line 3\), column 'age': '{entry}'.*{message}"):
        demography.cemetery(tmp_path / "list.csv")


@pytest.mark.parametrize(
    "text",
    [
        "class,from,to\nyoung adult,20,34\nmiddle,35,49\nold,50,\n",
        "young adult,ca. 20,3.5E+01\nmiddle,35,50\nold,50,x\n",
        "young adult;20-35\nmiddle;35-50\nold;50+\n",
        "young adult 20 35\nmiddle 35 50\nold 50+\n",
        "name\trange\nYoung Adult\t20-34\nmiddle\t35-49\nold\t>=50\n",
        "young adult = 20-35\nmiddle = 35-50\nold = 50+\n",
    ],
)
def test_classes_file(tmp_path, text):
    (tmp_path / "classes.txt").write_text(text)
    found = readings(["young adult", "middle", "old", "middle-old"], classes=tmp_path / "classes.txt")
    assert found == {"young adult": (20, 35), "middle": (35, 50), "middle-old": (35, OPEN), "old": (50, OPEN)}


def test_own_classes_come_before_the_usual_ones_and_before_years():
    classes = {"1": (0, 7), "2": "7-14", "adult": "18-45"}
    assert readings(["1", "1-2", "adult"], classes=classes) == {"1": (0, 7), "1-2": (0, 14), "adult": (18, 45)}
    with pytest.raises(pccdsl.DataError, match="the class 'b': '40-30' has its higher age first"):
        readings(["a"], classes={"a": "20-30", "b": "40-30"})


def test_two_columns_and_counts_are_the_list_that_they_count():
    counts = pd.DataFrame({"lo": [None, 10, 20, 40, None], "hi": [10, 20, 40, None, None], "n": [3, 2, 4, 1, 2]})
    by_count = demography.cemetery(counts, from_="lo", to="hi", count="n", method="spread")
    listed = ["0-10"] * 3 + ["10-20"] * 2 + ["20-40"] * 4 + ["40+", "n.d.", None]
    pd.testing.assert_frame_equal(by_count, demography.cemetery({"age": listed}, method="spread"))
    assert (by_count.attrs["without_age"], by_count.Dx.sum()) == (2, approx(10))
    with pytest.warns(pccdsl.Caution, match="if 'n' holds counts"):
        demography.cemetery(counts.dropna(), from_="lo", to="hi", method="spread")


def test_dental_ages_subclasses_and_double_dashes():
    entries = {"4 ± 12 months": (3, 5), "2 ± 8 M.": (4 / 3, 8 / 3), "9 ± 3 months": (0.5, 1), "0--5": (0, 5)}
    entries |= {"frühadult": (20, 80 / 3), "spätmatur": (160 / 3, 60), "früh- bis mitteladult": (20, 100 / 3)}
    entries |= {"spätadult-frühmatur": (100 / 3, 140 / 3), "early mature": (40, 140 / 3)}
    assert readings(list(entries), upper="excluded") == {text: approx(ages, abs=1e-4) for text, ages in entries.items()}
    with quiet():
        notes = " ".join(demography.cemetery({"age": list(entries)}, method="spread").attrs["notes"])
    assert "Read as years ± months" in notes
    assert "Read as thirds of their class" in notes


def test_all_unknown_words_are_named_at_once():
    with pytest.raises(pccdsl.DataError, match=r"row 2.*'child'.*Nor can these be read: 'middle adult', 'elderly'"):
        readings(["20-30", "child", "middle adult", "elderly", "child"])


def test_groups_that_differ_by_a_dot_are_warned_of():
    with pytest.warns(UserWarning, match=r"'late', 'late\.' differ only in punctuation"):
        demography.cemetery(
            {"age": ["20-30", "30-40"] * 2, "phase": ["late"] * 3 + ["late."]}, by="phase", method="spread"
        )


@pytest.mark.parametrize("rows", [1, 100])
@pytest.mark.parametrize(
    ("head", "body"),
    [
        ("age", ""),
        ("Graves of the north field\n\nage", ""),
        ("Graves of 1998\n\nage", ""),
        ("grave,age\n-,", "1,{}"),
        ("grave,age,sex\n,years,m/f", "1,{},m"),
        ("grave;age;femur\n-;-;[mm]", "1;{};410"),
    ],
)
def test_one_column_with_spaces_and_a_row_of_units(head, body, rows, tmp_path):
    lines = [(body or "{}").format(entry) for entry in ("20 to 30", "30 - 40", "infans I", "40 to 50")] * rows
    (tmp_path / "graves.csv").write_text("\n".join([head, *lines]))
    with quiet():
        table = demography.cemetery(tmp_path / "graves.csv", method="spread")
    assert (table.attrs["people"], table.attrs["without_age"]) == (4 * rows, 0)


def test_a_missing_age_in_one_column_makes_no_title(tmp_path):
    (tmp_path / "graves.csv").write_text("age\n20 to 30\n\n30 - 40\ninfans I\n40 to 50\n60+\n")
    with quiet():
        table = demography.cemetery(tmp_path / "graves.csv", method="spread")
    assert (table.attrs["people"], table.attrs["without_age"]) == (5, 1)


def test_compound_ages_are_read_and_a_column_of_months_is_doubted():
    with quiet():
        entries = ["2 years 6 months", "1y 6m - 3y", "1½", "adult, 25-35"]
        table = demography.cemetery({"age": entries}, method="spread", upper="excluded")
    read = {row["entry"]: row["read_as"] for row in table.attrs["entries"]["rows"]}
    assert [read[entry] for entry in entries] == ["2 to <3", "1.5 to <3", "1 to <2", "25 to <35"]
    with pytest.warns(pccdsl.Caution, match="says months, but a number without a unit is read as years"):
        demography.cemetery({"age (months)": ["6-12", "12-24"]}, age="age (months)", method="spread", ages="0 50")
