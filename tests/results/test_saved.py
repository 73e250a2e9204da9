import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import EXAMPLES, SAVED, doubtful_fit, fit, ordinal_data, quiet

import pccdsl

DATA = ordinal_data()
ORDERED = "pccfit x g, numcat(4) outcome(y) ologit\npccprob probs, at(x=1 g=b) post\nnlcom _b[s1]/_b[s2]"


def test_reloaded_fit_gives_the_same_answers_and_asks_for_rows(tmp_path):
    original = fit(ORDERED, DATA, cluster="z")
    original.save(tmp_path / "fit.json")
    loaded = pccdsl.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == str(original.summary())
    assert loaded.predict(DATA).equals(original.predict(DATA))
    assert loaded.nlcom("_b[s1]/_b[s2]").equals(original.reports[1])
    assert loaded.margins(data=DATA[::-1]).se.to_numpy() == approx(original.margins().se.to_numpy())
    for ask in (loaded.prob, loaded.margins, lambda: loaded.profile("x")):
        with pytest.raises(pccdsl.DataError, match="give data="):
            ask()
    with pytest.raises(pccdsl.DataError, match="not the data that the model was fitted to"):
        loaded.margins(data=DATA.assign(x=DATA.x + 0.01))
    assert not any(repr(value)[:8] in (tmp_path / "fit.json").read_text() for value in DATA.x)


def test_boundary_limits_are_saved(tmp_path):
    original = doubtful_fit("numcat(3) outcome(y) mlogit", {"y": [1, 3, 3] * 10})
    original.save(tmp_path / "fit.json")
    with quiet():
        assert pccdsl.load(tmp_path / "fit.json").prob().ub[1] == approx(1 - np.exp(-3.841459 / 60), abs=1e-6)


def test_fits_of_format_1_open_whole():
    study, traits = pccdsl.load(SAVED / "format1_diagnostic.json"), pccdsl.load(SAVED / "format1_traits.json")
    assert list(study.nlcom("{sens}").loc[0, ["est", "se"]]) == approx([0.8675114, 0.0300547], abs=1e-7)
    assert study.profile("lsens", data=EXAMPLES / "diagnostic.csv").lb[0] == approx(1.4, abs=0.05)
    case = pd.read_csv(EXAMPLES / "cases_simulated.csv")[:1]
    assert pccdsl.age.estimate(traits, case, prior="uniform(0 20)", plain=True)["mean"][0] == approx(0.84194, abs=1e-4)
    for name, loaded in (("diagnostic", study), ("traits", traits)):
        stored, again = json.loads((SAVED / f"format1_{name}.json").read_text()), loaded._document()
        assert all(
            again[key] == stored[key]
            for key in ("model", "loglik", "vcov_factor", "reports", "diagnostics", "sample", "settled")
        )


@pytest.mark.parametrize("name", ["duration", "choice"])
def test_fits_of_format_2_open_whole(name):
    """Their knots, categories and typical values were settled by the data, and are not in the model's text."""
    file, data = SAVED / f"format2_{name}.json", pd.read_csv(EXAMPLES / "gallery_simulated.csv")
    stored, loaded = json.loads(file.read_text()), pccdsl.load(file)
    assert loaded.loglik_rows(data).sum() == approx(stored["loglik"], rel=1e-12)
    afresh = fit(stored["model"], data)
    assert loaded.predict(data[:5]).to_numpy() == approx(afresh.predict(data[:5]).to_numpy(), rel=1e-7)
    again = json.loads(json.dumps(loaded._document()))
    assert all(again[key] == stored[key] for key in ("settled", "computed", "vcov_factor", "reports", "notes"))


def test_a_built_fit_of_format_2_opens_whole():
    file = SAVED / "format2_built.json"
    stored, loaded = json.loads(file.read_text()), pccdsl.load(file)
    assert loaded.attachments == stored["attachments"]
    assert pccdsl.age.evaluate(loaded).n[0] == 400
    estimate = pccdsl.age.estimate(loaded, "femur=291.5 molar=6").iloc[0]
    assert [estimate.lb, estimate.ub] == approx([6.759, 10.113], abs=0.01)


def test_a_fit_of_format_2_with_a_smooth_and_effects_opens_whole():
    file, data = SAVED / "format2_smooth.json", pd.read_csv(EXAMPLES / "gallery_simulated.csv")
    stored, loaded = json.loads(file.read_text()), pccdsl.load(file, data=data)
    with quiet():
        afresh = fit(stored["model"], data)
    assert list(loaded.smooths.edf) == stored["smoothing"]["edf"] == approx(list(afresh.smooths.edf), abs=0.01)
    for ask in (lambda each: each.effects().est, lambda each: each.predict(data[:5], expr="{beta}").se):
        assert list(ask(loaded)) == approx(list(ask(afresh)), abs=1e-3)


def test_a_saved_estimate_that_is_no_fit_opens_whole():
    stored = json.loads((SAVED / "estimate_of_shares.json").read_text())
    deaths = pccdsl.demography.lifetable(SAVED / "estimate_of_shares.json").query("quantity == 'deaths'")
    assert list(deaths.est) == approx([row["est"] for row in stored["rows"]])
    assert list(deaths.se) == approx(np.sqrt(np.diag(stored["covariance"])))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 999', "newer pccdsl"),
        ('"est": 1.8', '"est": 1.9', "damaged"),
        ('"checksum"', "", "damaged"),
    ],
)
def test_damaged_or_newer_file(old, new, message, tmp_path):
    (tmp_path / "fit.json").write_text((SAVED / "format1_diagnostic.json").read_text().replace(old, new))
    with pytest.raises(pccdsl.DataError, match=message):
        pccdsl.load(tmp_path / "fit.json")


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["diagnostic", "traits"]),
    st.lists(st.integers(0, 99), min_size=1, max_size=4),
    st.sampled_from([None, 0, -1, 1e308, "x", [], {}, [[1]], True]),
)
def test_any_change_to_a_saved_fit_loads_or_gets_one_of_our_errors(tmp_path_factory, name, path, value):
    part = document = json.loads((SAVED / f"format1_{name}.json").read_text())
    for number in path:
        if not part or not isinstance(part, dict | list):
            break
        holder, key = part, list(part)[number % len(part)] if isinstance(part, dict) else number % len(part)
        part = holder[key]
    holder[key] = value
    (file := tmp_path_factory.getbasetemp() / "changed.json").write_text(json.dumps(document))
    try:
        assert "Log-likelihood" in str(pccdsl.load(file).summary())
    except pccdsl.Error as error:
        assert "changed.json" in str(error)


def test_wrong_rows_spoil_only_what_needs_them():
    loaded = pccdsl.load(SAVED / "format1_diagnostic.json", data=pd.read_csv(EXAMPLES / "diagnostic.csv")[1:])
    assert "Log-likelihood" in str(loaded.summary())
    with pytest.raises(pccdsl.DataError, match="not the data"):
        loaded.profile("lsens")


def test_a_fit_of_format_3_opens_however_it_is_laid_out(tmp_path):
    stored = json.loads((SAVED / "format3_duration.json").read_text(), parse_float=lambda text: float(text) + 0)
    (tmp_path / "fit.json").write_text(json.dumps(stored, indent=3, sort_keys=True))
    loaded = pccdsl.load(tmp_path / "fit.json")
    assert loaded.loglik_rows(EXAMPLES / "gallery_simulated.csv").sum() == approx(stored["loglik"], rel=1e-12)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("3_duration", "-1.363,", "-1.3,"),
        ("3_duration", "[4.72,", "[5,"),
        ("3_duration", '"converged": true', '"converged": false'),
        ("2_duration", "[-1.363, -0.11,", "[-1.363,"),
        ("2_duration", "[-1.363, -0.11,", "[-0.11, -1.363,"),
        ("2_duration", "[-1.363,", "[-2, -1.363,"),
        ("2_duration", '"computed": {', '"computed": {}, "was": {'),
        ("2_duration", "[4.72, 2.82,", "[4.72,"),
        ("2_choice", '"codes": [1.0, 2.0,', '"codes": [1.0, 1.0,'),
        ("2_choice", '["bus", "car",', '["bus", "bus",'),
        ("2_smooth", '"s(x)": [-3.43,', '"s(x)": ['),
        ("2_built", '"fusion": [[0.0], [1.0],', '"fusion": [[0.0], [],'),
        ("2_built", ": [0.89, 2.3, 3.4]", ": [0.89, 2.3]"),
    ],
)
def test_an_edit_to_what_the_data_decided_is_refused(name, old, new, tmp_path):
    (tmp_path / "fit.json").write_text((SAVED / f"format{name}.json").read_text().replace(old, new))
    with pytest.raises(pccdsl.DataError, match="damaged"):
        pccdsl.load(tmp_path / "fit.json")
