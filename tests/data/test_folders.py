"""Every row of a folder is read once, or the folder is refused."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import fit, ordinal_data

import pccdsl
from pccdsl._data.folders import read_folder

ROWS = ordinal_data()[["x", "y"]][:200]
MODEL = "pccfit x, outcome(y) ologit"


def write(path, rows=ROWS):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows.to_parquet(path, index=False)


@pytest.mark.parametrize("name", ["licensed.parquet", "LICENSE", "readme/a.parquet", "readmeasured.pq", "a.log"])
def test_a_parquet_file_is_read_whatever_its_name(name, tmp_path):
    write(tmp_path / name)
    write(tmp_path / "unlicensed.parquet")
    assert len(read_folder(str(tmp_path)).files) == 2


def test_links_are_followed_and_the_fit_says_what_was_read(tmp_path):
    for name in ("rows/site=a/0.parquet", "elsewhere/0.parquet", "rows/_old.parquet"):
        write(tmp_path / name)
    (tmp_path / "rows/site=b").symlink_to(tmp_path / "elsewhere")
    for name in ("README.txt", "_SUCCESS"):
        (tmp_path / "rows" / name).touch()
    result = fit(MODEL, tmp_path / "rows")
    assert result.nobs == 2 * len(ROWS)
    assert (
        "Read 2 Parquet files. Not read, as their names start with . or _: _old.parquet. "
        "Not read, as they are no Parquet files: README.txt."
    ) in " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    ("target", "message"), [("v1", "count twice"), (".", "count twice"), ("gone", "cannot be read")]
)
def test_a_link_that_repeats_or_loses_rows(target, message, tmp_path):
    write(tmp_path / "v1/0.parquet")
    (tmp_path / "latest").symlink_to(tmp_path / target)
    with pytest.raises(pccdsl.DataError, match=message):
        fit(MODEL, tmp_path)


@pytest.mark.parametrize("named", [".", "table", "table/data"])
@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        ("metadata/00001-a.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "Spark streaming"),
    ],
)
def test_a_table_whose_files_hold_removed_rows(log, kind, named, tmp_path):
    write(tmp_path / "table/data/0.parquet")
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).touch()
    with pytest.raises(pccdsl.DataError, match=f"a table in the {kind} format"):
        fit(MODEL, tmp_path / named)


def test_small_files_are_taken_together_and_keep_their_names(tmp_path):
    rows = ROWS.assign(w=1.0, site=np.arange(200) // 100)
    for number in range(40):
        part = rows[5 * number : 5 * number + 5]
        write(tmp_path / f"site={number // 20}/{number:02}.parquet", part.drop(columns="site"))
    assert len(read_folder(str(tmp_path)).pieces) == 8
    text = "pccfit x i.site [iw=w], outcome(y) ologit"
    assert dict(fit(text, tmp_path).params) == approx(dict(fit(text, rows).params))
    write(tmp_path / "site=0/07.parquet", ROWS[:5].assign(w=[1.0, 1, -1, 1, 1]))
    with pytest.raises(pccdsl.DataError, match=r"07\.parquet, row 3, column 'w'"):
        fit(text, tmp_path)


def test_files_with_other_types_are_not_joined(tmp_path):
    for number in range(32):
        write(tmp_path / f"{number:02}.parquet", pd.DataFrame({"id": [2**60 + number if number % 2 else 0.5]}))
    assert all(len({run.file % 2 for run in piece}) == 1 for piece in read_folder(str(tmp_path)).pieces)


@pytest.mark.parametrize("name", ["a.parquet.bak", "a copy.parquet", "a (1).parquet", "a.parquet~"])
def test_a_file_named_like_a_copy_gets_a_warning(name, tmp_path):
    write(tmp_path / "a.parquet")
    write(tmp_path / name)
    with pytest.warns(pccdsl.Caution, match="named like a copy"):
        read_folder(str(tmp_path))
