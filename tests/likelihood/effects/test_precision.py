"""The sparse precision matrix against a dense one, for random arrangements of groups."""

import numpy as np
import pytest
from pytest import approx

import pccdsl
from pccdsl._likelihood.effects.grouping import Grouping
from pccdsl._likelihood.integrators.precision import Pattern, Precision


def arranged(kind, random):
    rows = random.permutation(600)
    codes = {
        "one part": [rows % 30],
        "nested in many islands": [rows // 6, rows // 2, rows // 12],
        "crossed": [rows % 7, random.integers(0, 40, 600), rows % 5],
        "crossed within islands": [rows // 5, rows // 50 * 10 + random.integers(0, 10, 600)],
    }[kind]
    return Grouping(tuple(codes)).take(np.arange(600))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["one part", "nested in many islands", "crossed", "crossed within islands"])
def test_solves_determinants_covariances_and_draws(kind, seed):
    random = np.random.default_rng(seed)
    grouping = arranged(kind, random)
    ends = np.cumsum([0, *random.integers(1, 3, len(grouping.codes))]).tolist()
    pattern = Pattern(grouping, list(map(slice, ends[:-1], ends[1:])))
    loadings = random.normal(size=(ends[-1], 600))
    by_row, dense, index = loadings[:, None] * loadings, np.eye(pattern.size), pattern.index
    np.add.at(dense, (index[:, None], index[None]), by_row)
    precision, vector = Precision(pattern, by_row), random.normal(size=pattern.size)
    assert precision.solve(vector) == approx(np.linalg.solve(dense, vector), abs=1e-10)
    assert 2 * precision.half_log_determinant.sum() == approx(np.linalg.slogdet(dense)[1])
    assert np.abs(precision.covariances() - np.linalg.inv(dense)[index[:, None], index[None]]).max() < 1e-10
    draws = np.array([precision.draw(random) for _ in range(100)])
    assert (draws @ dense * draws).mean() == approx(1, abs=0.08)


def test_too_many_linked_effects_are_refused_before_any_work():
    random = np.random.default_rng(0)
    data = {name: random.integers(0, size, 30_000) for name, size in {"y": 2, "a": 5000, "b": 5000}.items()}
    with pytest.raises(pccdsl.DataError, match="over the limit of 4,000"):
        pccdsl.compile("outcome(y) logit random(u: a | v: b)").fit(data)
