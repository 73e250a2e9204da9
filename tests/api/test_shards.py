"""A sharded fit is the fit of the same rows in one table."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import MEASURED, POISSON, POWER, WEIBULL, doubtful_fit, fit, number_data, probit_data, quiet

import pccdsl
from pccdsl._api.shards import survey
from pccdsl._parallel import pieces

ROWS = 900
ORDERED = "pccfit x i.g %s, outcome(y) ologit "


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr(survey, "PILOT_ROWS", 150)


def people():
    """The level "rare", the category 4 and most of the category 3 are in the last rows. Groups run through all."""
    random, data = np.random.default_rng(5), number_data(ROWS)
    data["school"], data["w"] = np.arange(ROWS) % 45, random.integers(1, 4, ROWS) * (1 + (np.arange(ROWS) > 600))
    data["room"], data["town"] = np.arange(ROWS) % 90, data.school // 2
    latent = data.x + random.normal(size=45)[data.school] + random.logistic(size=ROWS) + 2 * (data.index > 600)
    data["y"] = 1.0 + np.searchsorted([-0.3, 1], latent)
    data.loc[ROWS - 12 :, ["g", "y"]] = pd.DataFrame({"g": "rare", "y": [1.0, 2, 3, 4] * 3}, index=data.index[-12:])
    data.loc[[3, 500], "x"], data.loc[7, ["g", "y"]] = np.nan, ["never", np.nan]
    return data


def as_folder(data, path, parts=3):
    (path := path / "rows").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(data)), parts)):
        data.iloc[rows].to_parquet(path / f"part{number}.parquet", index=False)
    return path


def assert_same_fit(sharded, whole):
    pd.testing.assert_series_equal(sharded.params, whole.params, rtol=0, atol=1e-8)
    pd.testing.assert_series_equal(sharded.bse, whole.bse, rtol=0, atol=1e-8)
    assert (sharded.llf, sharded.nobs, sharded.rank) == (approx(whole.llf, abs=1e-7), whole.nobs, whole.rank)
    assert sharded.diagnostics == whole.diagnostics


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ORDERED % "[aw=w]", {"vce": "robust"}),
        (ORDERED % "[pw=w]", {"cluster": "town"}),
        (ORDERED % "if x > -1 [fw=w]", {"vce": "opg"}),
        ("pccfit x [iw=w] if y < 4, outcome(y) mlogit", {}),
        (WEIBULL, {"vce": "robust"}),
        (POISSON, {}),
        ("params(b: x g) loglik(n*{b} - exp({b}))", {"cluster": "school"}),
        (ORDERED % "" + "random(u: school)", {"cluster": "town"}),
    ],
    ids=["aw", "pw", "fw", "base outcome", "cdf", "mass", "loglik", "random"],
)
def test_a_folder(tmp_path, text, options):
    data = people()
    assert_same_fit(doubtful_fit(text, as_folder(data, tmp_path), **options), doubtful_fit(text, data, **options))


@pytest.mark.parametrize(
    "text",
    [
        "classes(c 1/2) params(share_c 1/2: x, simplex) response(a b d, logit) starts(2)",
        "classes(c 1/2: school) response(count, dist(poisson)) response(top, once(school) logit) starts(2)",
    ],
)
def test_classes_and_several_responses(tmp_path, text):
    random, school = np.random.default_rng(1), np.arange(ROWS) % 45
    is_second = random.uniform(size=ROWS) < 0.35
    data = pd.DataFrame({name: 1 * (random.uniform(size=ROWS) < 0.1 + 0.8 * is_second) for name in "abd"})
    data = data.assign(x=random.normal(size=ROWS), school=school, top=1 * (school % 4 == 0))
    data["count"] = random.poisson(2 + 4 * (school % 3 == 0))
    with quiet():
        sharded, whole = fit(text, as_folder(data, tmp_path)), fit(text, data)
    assert [sharded.llf, *sharded.params, *sharded.bse] == approx([whole.llf, *whole.params, *whole.bse], abs=1e-6)


def test_a_probit_with_a_response_that_one_shard_lacks(tmp_path):
    data, text = probit_data(600, 1), f"ordinal(A, {POWER}) {MEASURED} corr(full)"
    data = data.assign(W=data.W.where(data.index < 350)).dropna(subset=["A", "W"], how="all")
    assert_same_fit(fit(text, as_folder(data, tmp_path)), fit(text, data))


def test_random_points_are_good_to_what_the_fit_says(tmp_path):
    data, text = probit_data(600, 1).dropna(), "ordinal(A B, params(m: x, nocons) mean({m}) sd(1)) corr(full)"
    sharded, whole = fit(text, as_folder(data, tmp_path)), fit(text, data)
    assert list((sharded.params - whole.params) / whole.bse) == approx([0] * len(whole.params), abs=1e-3)
    assert sharded.llf == approx(whole.llf, abs=1e-3)


def test_collinearity_is_that_of_all_rows_and_no_piece_need_be_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_MOST_BYTES_KEPT", 0)
    data = (
        people().dropna().assign(twice=lambda own: 2 * own.x, nearly=lambda own: own.x + own.index.isin([40, 41, 42]))
    )
    text = "params(b: x twice nearly) outcome(n) mass(poissonp(exp({b}), {y}))"
    sharded = doubtful_fit(text, as_folder(data, tmp_path))
    assert_same_fit(sharded, doubtful_fit(text, data))
    assert list(sharded.bse.isna()) == [False, True, False, False]


def test_a_saved_sharded_fit_knows_its_rows(run, tmp_path):
    data = people().dropna()
    folder, whole = as_folder(data, tmp_path), fit(ORDERED % "", data)
    assert "Fitted in 3 shards" in run("fit", ORDERED % "", folder, "--save", "fit.json").stdout
    loaded = pccdsl.load("fit.json")
    pd.testing.assert_frame_equal(loaded.prob(data=data), whole.prob(), atol=1e-8)
    bins = loaded.covariates["x"]
    assert list(bins["count"]) == list(np.histogram(data.x, [*bins.low, bins.high.iloc[-1]])[0])
    assert bins["count"].sum() == len(data)


def test_files_that_were_written_differently(tmp_path):
    data = people().dropna().assign(dose=lambda own: (own.w % 3 + 1) / 10, batch=lambda own: own.index // 450 + 1)
    data["grade"] = pd.Categorical.from_codes(data.y.astype(int) - 1, ["none", "mild", "bad", "worst"], ordered=True)
    first, second = (data[data.batch == batch].drop(columns="batch") for batch in (1, 2))
    first = first.astype({"dose": "float32", "g": "category", "town": str})
    first["grade"] = first.grade.cat.remove_unused_categories()
    for name, part in {"batch=01": first, "batch=02": second}.items():
        (tmp_path / name).mkdir()
        part.to_parquet(tmp_path / name / "rows.parquet")
    for name in ("README.txt", "_SUCCESS"):
        (tmp_path / name).write_text("Simulated.")
    text = 'pccfit i.dose g batch if batch != "03" | town > 1, outcome(grade) ologit vce(cluster town)'
    with quiet():
        assert_same_fit(fit(text, tmp_path), fit(text, data))


@pytest.mark.parametrize("text", [ORDERED % "i.name", ORDERED % "" + "vce(cluster name)"])
def test_spellings_that_lie_in_different_shards(tmp_path, text):
    data = people().assign(name=lambda own: np.where(own.index < 300, "T", "t") + own.town.astype(str))
    with pytest.warns(pccdsl.Caution) as caught:
        fit(text, as_folder(data, tmp_path))
    assert sum("differ only in" in str(warning.message) for warning in caught) == 1


def test_a_fault_is_named_by_its_file_and_row(tmp_path):
    data = people()
    data.loc[310, "w"] = -1
    with pytest.raises(pccdsl.DataError, match=r"part1\.parquet, row 11, column 'w'"):
        fit(ORDERED % "[iw=w]", as_folder(data, tmp_path))


def test_what_only_one_shard_lacks_is_no_cause_for_a_warning(tmp_path):
    folder, text = as_folder(people().dropna(), tmp_path), 'params(a: | b:) loglik(-(x - {a} - {b}*(g == "%s"))^2)'
    assert fit(text % "rare", folder).converged
    with pytest.warns(pccdsl.Caution) as caught:
        fit(text % "none", folder)
    assert sum('no row has "none"' in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (ORDERED % "" + "vce(bootstrap)", "every draw is a fit"),
        (ORDERED % "s(time)", "a smooth cannot be sharded"),
        (ORDERED % "rcs(time, 4)", "list the knots"),
        (ORDERED % "" + "random(u: school | v: w)", "crossed effects"),
        (ORDERED % "" + "\npccprob probs, at(x=1)", "set g in at"),
    ],
)
def test_refusals(tmp_path, text, reason):
    with quiet(), pytest.raises(pccdsl.ModelError, match=reason):
        fit(text, as_folder(people(), tmp_path))


def test_on_two_workers_of_which_one_is_stopped(monkeypatch):
    distributed, dask_frames = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    data, text, real_map, calls = people(), ORDERED % "", pieces.DaskPieces.map, []

    def map_and_stop_a_worker(self, work):
        calls.append(work)
        if len(calls) == 7:
            holding = [address for address, keys in client.has_what().items() if keys]
            client.sync(next(each for each in cluster.workers.values() if each.worker_address == holding[0]).close)
        return real_map(self, work)

    monkeypatch.setattr(pieces.DaskPieces, "map", map_and_stop_a_worker)
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        sharded = doubtful_fit(text, dask_frames.from_pandas(data, npartitions=4), cluster="town", executor=client)
        assert len(client.nthreads()) == 1 and len(calls) > 9
    assert_same_fit(sharded, doubtful_fit(text, data, cluster="town"))
