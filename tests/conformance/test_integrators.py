"""Every family under Laplace's approximation and in shards: weights, the sandwich, and saving. Data are simulated."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES, DOUBLE, WEIGHT_KINDS, plain
from pytest import approx
from support import fit, quiet

import pccdsl
from pccdsl._api.shards import survey

WITH_AN_EFFECT = [case for case in CASES if case.has_effect]


def in_turn(cases, turns):
    """Weights are no family's business, so the cases take their kinds in turn."""
    kinds = [(case, WEIGHT_KINDS[(number + turn) % 5]) for number, case in enumerate(cases) for turn in turns]
    return pytest.mark.parametrize(("case", "weight_kind"), kinds, ids=str)


def laplace_logliks(case, theta, data):
    """Each group's, by Newton's method on seven-point differences of the independent likelihood."""
    effects, step = np.zeros(data.g.max() + 1), 0.02
    for _ in range(7):
        at = effects + step * np.arange(-3, 4)[:, None]
        rows = np.log(case.family.likelihood(DOUBLE, theta, data, theta["sd_u:_cons"] * at[:, data.g]))
        logs = rows @ np.eye(len(effects))[data.g] - at**2 / 2
        slopes = np.array([-1, 9, -45, 0, 45, -9, 1]) @ logs / 60 / step
        precisions = -np.array([2, -27, 270, -490, 270, -27, 2]) @ logs / 180 / step**2
        effects = effects + slopes / precisions
    return logs[3] - np.log(precisions) / 2


def assert_opens_whole(result, data, path):
    result.save(path)
    loaded = pccdsl.load(path, data=data)
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(loaded.cov_params(), result.cov_params(), rtol=1e-12)
    return loaded


@in_turn(WITH_AN_EFFECT, (0, 2))
def test_laplace_with_weights_the_sandwich_and_saving(case, weight_kind, tmp_path):
    data = case.data(44, 6)
    result = fit(case.text(weight_kind, "intpoints(1) vce(cluster site)"), data)
    theta, weights, arrays = result.params, case.weights(data, weight_kind), plain(data)

    def logliks(move):
        return laplace_logliks(case, dict(theta + move), arrays)

    moves = np.diag(0.02 * result.bse)
    scores = np.array([logliks(move) - logliks(-move) for move in moves]).T / 2 / moves.diagonal()
    assert result.llf == approx(weights @ logliks(0), abs=1e-6)
    assert weights @ scores * result.bse.to_numpy() == approx(0, abs=2e-3)
    hessian = np.zeros_like(moves)
    for i, j in zip(*np.triu_indices(len(moves)), strict=True):
        corners = sum(a * b * logliks(a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1))
        hessian[i, j] = hessian[j, i] = weights @ corners / 4 / moves[i, i] / moves[j, j]
    sums, bread = (scores * weights[:, None]).reshape(22, 2, -1).sum(axis=1), np.linalg.inv(hessian)
    assert list(result.bse) == approx(np.sqrt(np.diag(bread @ sums.T @ sums @ bread) * 22 / 21), rel=1e-3)
    loaded = assert_opens_whole(result, data, tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.effects(), result.effects(), rtol=1e-7)


def assert_same_in_shards(case, weight_kind, options, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "PILOT_ROWS", 120)
    data, text = case.data(44, 6), case.text(weight_kind, options)
    (folder := tmp_path / "rows").mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(data)), 3)):
        data.iloc[rows].to_parquet(folder / f"part{number}.parquet", index=False)
    sharded, whole = fit(text, folder), fit(text, data)
    assert (sharded.llf, sharded.nobs) == (approx(whole.llf, abs=1e-5), whole.nobs)
    assert list(sharded.params) == approx(list(whole.params), abs=1e-5)
    assert list(sharded.bse) == approx(list(whole.bse), rel=1e-4)
    loaded = assert_opens_whole(sharded, data, tmp_path / "fit.json")
    assert list(loaded.loglik_rows()) == approx(list(whole.loglik_rows()), abs=1e-4)


@in_turn(CASES, (0,))
def test_shards_with_weights_the_sandwich_and_saving(case, weight_kind, tmp_path, monkeypatch):
    assert_same_in_shards(case, weight_kind, "vce(cluster site)", tmp_path, monkeypatch)


@in_turn(WITH_AN_EFFECT, (1,))
def test_shards_under_laplace(case, weight_kind, tmp_path, monkeypatch):
    assert_same_in_shards(case, weight_kind, "intpoints(1) vce(robust)", tmp_path, monkeypatch)


def test_a_shard_is_not_taken_for_normal_because_the_pilot_sample_is(tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "PILOT_ROWS", 60)
    random, group = np.random.default_rng(0), np.arange(900) // 3
    data = pd.DataFrame({"g": group, "y": 2 * random.normal(size=300)[group] + random.normal(size=900)})
    data["cut"] = group == 151
    (folder := tmp_path / "rows").mkdir()
    data.to_parquet(folder / "all.parquet", index=False)
    text = "outcome(y) censored(right: cut) params(m: | s:, positive) random(u: g) cdf(normal(({y} - {m} - {u})/{s}))"
    assert fit(text, folder).llf == approx(fit(text, data).llf, abs=1e-4)


@pytest.mark.parametrize("options", ["", "intpoints(1)"])
@pytest.mark.parametrize("vce", ["cluster x", "bootstrap, cluster(x) reps(5)"])
def test_a_group_must_lie_within_one_cluster(options, vce):
    case = WITH_AN_EFFECT[0]
    with quiet(), pytest.raises(pccdsl.DataError, match="within one cluster"):
        fit(case.text(None, options), case.data(30, 6), vce=vce)
