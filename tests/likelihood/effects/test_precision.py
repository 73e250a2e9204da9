"""The sparse precision matrix against a dense one, for random arrangements of groups."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import doubtful_fit, fit, kinds

import pccdsl
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.integrators import laplace, precision
from pccdsl._likelihood.integrators.pattern import Pattern
from pccdsl._likelihood.integrators.precision import Precision


def arranged(kind, random):
    rows = random.permutation(600)
    codes = {
        "one part": [rows % 30],
        "nested in many islands": [rows // 6, rows // 2, rows // 12],
        "crossed": [rows % 7, random.integers(0, 40, 600), rows % 5],
        "crossed within islands": [rows // 5, rows // 50 * 10 + random.integers(0, 10, 600)],
    }[kind]
    return Grouping(tuple(codes)).take(np.arange(600))


def matrices(kind, random):
    grouping = arranged(kind, random)
    ends = np.cumsum([0, *random.integers(1, 3, len(grouping.codes))]).tolist()
    pattern = Pattern(grouping, list(map(slice, ends[:-1], ends[1:])))
    loadings = random.normal(size=(ends[-1], 600))
    by_row, dense, index = loadings[:, None] * loadings, np.eye(pattern.size), pattern.index
    np.add.at(dense, (index[:, None], index[None]), by_row)
    return pattern, by_row, dense


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["one part", "nested in many islands", "crossed", "crossed within islands"])
def test_solves_determinants_covariances_and_draws(kind, seed):
    random = np.random.default_rng(seed)
    pattern, by_row, dense = matrices(kind, random)
    precision, vector, index = Precision(pattern, by_row), random.normal(size=pattern.size), pattern.index
    assert precision.solve(vector) == approx(np.linalg.solve(dense, vector), abs=1e-10)
    assert 2 * precision.half_log_determinant.sum() == approx(np.linalg.slogdet(dense)[1])
    assert np.abs(precision.covariances() - np.linalg.inv(dense)[index[:, None], index[None]]).max() < 1e-10
    draws = np.array([precision.draw(random) for _ in range(100)])
    assert (draws @ dense * draws).mean() == approx(1, abs=0.08)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["nested in many islands", "crossed", "crossed within islands"])
def test_iterations_and_probes_do_the_same_within_their_error(kind, seed):
    random = np.random.default_rng(seed)
    pattern, by_row, dense = matrices(kind, random)
    many, vector, index = Precision(pattern, by_row, 256), random.normal(size=pattern.size), pattern.index
    assert many.solve(vector) == approx(np.linalg.solve(dense, vector), abs=1e-6)
    error = many.error_of_determinant(np.ones(pattern.size))
    assert abs(many.half_log_determinant.sum() - np.linalg.slogdet(dense)[1] / 2) < 3 * error < 0.4
    assert np.abs(many.covariances() - np.linalg.inv(dense)[index[:, None], index[None]]).max() < 0.06
    draws = np.array([many.draw(random) for _ in range(100)])
    assert (draws @ dense * draws).mean() == approx(1, abs=0.08)
    # However few the probes, the covariances are the derivatives of the determinant that they estimate.
    change = by_row * random.normal(size=600)
    up, down = (Precision(pattern, by_row + side * change, 8).half_log_determinant.sum() for side in (1e-5, -1e-5))
    assert (up - down) / 1e-5 == approx((Precision(pattern, by_row, 8).covariances() * change).sum(), abs=1e-5)


def test_iterations_find_that_a_matrix_is_indefinite():
    rows = np.arange(3)
    pattern = Pattern(Grouping((rows, rows // 3, rows // 3)), [slice(each, each + 1) for each in range(3)])
    by_row = np.zeros((3, 3, 3))
    by_row[1, 2] = by_row[2, 1] = 0.3
    assert Precision(pattern, by_row, 8).solve(np.ones(5))[3:] == approx([1 / 1.9] * 2)
    with pytest.raises(np.linalg.LinAlgError):
        Precision(pattern, 2 * by_row, 8).solve(np.arange(5.0))


def said(result):
    return " ".join(str(result.summary()).split())


def crossed_data(spread=1.0, reach=150):
    """Simulated. A level of g meets those of h within `reach` of its own place."""
    random = np.random.default_rng(1)
    g, x = random.integers(300, size=3000), random.normal(size=3000)
    h = (g // 2 + random.integers(reach, size=3000)) % 150
    y = x + spread * (random.normal(size=300)[g] + random.normal(size=150)[h]) + random.normal(size=3000)
    return pd.DataFrame({"g": g, "h": h, "x": x, "y": y, "count": random.poisson(np.exp(y / 3))})


@pytest.mark.parametrize("model", ["outcome(y) dist(normal)", "outcome(count) dist(poisson)"])
def test_a_fit_by_iterations_is_the_exact_one_within_its_stated_error(model, monkeypatch):
    text, data = f"pccfit x, {model} random(u: g | v: h)", crossed_data()
    exact = fit(text, data)
    monkeypatch.setattr(precision, "_MOST_FACTORISED_AT_EVERY_STEP", 100)
    monkeypatch.setattr(precision, "_EFFECTS_WORTH_A_STEP", 1)
    finished_exactly = fit(text, data)
    assert finished_exactly.llf == approx(exact.llf, abs=1e-7)
    assert list(finished_exactly.bse) == approx(list(exact.bse), rel=1e-3)
    monkeypatch.setattr(laplace, "MOST_FACTORISED", 100)
    estimated = fit(text, data)
    assert 1e-6 < abs(estimated.llf - exact.llf) < float(said(estimated).split("good to ")[1].split()[0][:-1]) <= 0.3
    assert (abs(estimated.params - exact.params) < 0.02 * exact.bse).all()
    assert list(estimated.bse) == approx(list(exact.bse), rel=1e-3)
    assert list(estimated.effects().se) == approx(list(exact.effects().se), rel=0.05)


def test_probes_are_added_where_few_would_err_and_a_warning_is_given_if_they_run_out(monkeypatch):
    monkeypatch.setattr(laplace, "MOST_FACTORISED", 100)
    text = "pccfit x, outcome(y) dist(normal) random(u: g | v: h)"
    assert 8 < int(said(fit(text, crossed_data(1, 40))).split(" random probes")[0].split()[-1]) < 128
    monkeypatch.setattr(laplace, "_MOST_PROBES", 16)
    assert "integration" in kinds(doubtful_fit(text, crossed_data(5, 4)))


def test_too_many_linked_effects_are_refused_before_any_work():
    random = np.random.default_rng(0)
    data = {name: random.integers(0, size, 200_000) for name, size in {"y": 2, "a": 60_000, "b": 60_000}.items()}
    with pytest.raises(pccdsl.DataError, match="over the limit of 50,000"):
        pccdsl.compile("outcome(y) logit random(u: a | v: b)").fit(data)
