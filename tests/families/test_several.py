"""Several responses in one model. The data are simulated."""

import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats
from support import delta_by_differences, doubtful_fit, fit, kinds, notes_of, quiet

import pccdsl

JOINT = """random(u: patient) params(link:)
response(marker, params(m: visit | s:, positive) density(normalden({y}, {m} + {u}, {s})))
response(death, once(patient) outcome(months) censored(right: died == 0) params(b: drug) hazard(exp({b} + {link}*{u})))
"""
APART = {
    "grade": "covariates(x) ologit",
    "count": "covariates(x) dist(nbinomial)",
    "time": "covariates(x) dist(weibull) censored(right: died == 0)",
    "size": "covariates(x) dist(normal)",
}


def patients(count, seed=1):
    """A long file, in which those who live longer have more visits."""
    random = np.random.default_rng(seed)
    u, drug = random.normal(size=count), random.integers(2, size=count)
    months = random.exponential(np.exp(2 + 0.7 * drug - 0.8 * u))
    people = pd.DataFrame(
        {"patient": range(count), "drug": drug, "months": months.clip(max=12), "died": 1 * (months < 12)}
    )
    data = people.loc[people.index.repeat(1 + (people.months // 3).astype(int))].reset_index(drop=True)
    data["visit"] = data.groupby("patient").cumcount()
    data["marker"] = random.normal(5 + 0.3 * data.visit + u[data.patient], 0.7)
    return data.assign(marker=data.marker.mask((data.visit == 0) & (data.patient % 7 == 0)))


def joint_logliks(theta, data):
    u = theta["sd_u:_cons"] * (z := np.arange(-8, 8, 0.05)[:, None])
    mean = theta["marker.m:_cons"] + theta["marker.m:visit"] * data.visit.to_numpy() + u
    markers = np.nan_to_num(stats.norm.logpdf(data.marker.to_numpy(), mean, theta["marker.s:_cons"]))
    rate = theta["death.b:_cons"] + theta["death.b:drug"] * data.drug.to_numpy() + theta["link:_cons"] * u
    deaths = (data.died.to_numpy() * rate - np.exp(rate) * data.months.to_numpy()) * (data.visit == 0).to_numpy()
    by_patient = np.add.reduceat(markers + deaths, np.flatnonzero(data.visit == 0), axis=1)
    return special.logsumexp(by_patient + stats.norm.logpdf(z) + np.log(0.05), axis=0)


@cache
def joint():
    data = patients(120)
    return fit(JOINT, data), data


@cache
def four(scale=1.0):
    random = np.random.default_rng(2)
    x = random.normal(size=300)
    time = np.exp(1 + x / 2) * random.weibull(1.5, 300)
    columns = {
        "grade": 1 + np.searchsorted([-1, 1], x + random.logistic(size=300)),
        "count": random.negative_binomial(2, 2 / (2 + np.exp(1 + x / 2))),
        "time": scale * time.clip(max=5),
        "size": scale * random.normal(40 + x, 2),
    }
    data = pd.DataFrame(columns).mask(random.uniform(size=(300, 4)) < 0.15).assign(x=x, died=1 * (time < 5))
    data = data.dropna(subset=list(APART), how="all")
    return fit(" ".join(f"response({name}, {text})" for name, text in APART.items()), data), data


@pytest.mark.parametrize("scale", [1.0, 1e6, 1e-5])
def test_responses_that_share_nothing_have_their_own_fits(scale):
    result, data = four(scale)
    alone = {name: fit(f"outcome({name}) {text}", data.dropna(subset=name)) for name, text in APART.items()}
    assert result.llf == approx(sum(each.llf for each in alone.values()), abs=1e-7)
    for name, each in alone.items():
        assert list(result.params[f"{name}." + each.params.index]) == approx(list(each.params), rel=1e-5)
        assert list(result.bse[f"{name}." + each.params.index]) == approx(list(each.bse), rel=1e-4)
    predictions = result.predict()
    assert predictions[["grade=1", "grade=2", "grade=3"]].to_numpy() == approx(alone["grade"].predict(data).to_numpy())
    assert predictions[["time", "time median"]].to_numpy() == approx(alone["time"].predict(data).to_numpy(), rel=1e-5)
    at = {"x": 1}
    assert result.prob(at=at).se.to_numpy() == approx(alone["grade"].prob(at=at).se.to_numpy(), rel=1e-4)
    assert result.margins(at=at, response="count").se[0] == approx(alone["count"].margins(at=at).se[0], rel=1e-4)


def test_a_marker_and_a_death_have_the_joint_likelihood_by_hand():
    result, data = joint()
    theta, steps = result.params, 1e-4 * np.eye(len(result.params))

    def gradient(at):
        return np.array(
            [(joint_logliks(at + step, data) - joint_logliks(at - step, data)).sum() / 2e-4 for step in steps]
        )

    assert list(result.loglik_rows()) == approx(joint_logliks(theta, data), abs=1e-6)
    assert gradient(theta) == approx(0, abs=1e-3)
    hessian = np.array([(gradient(theta + step) - gradient(theta - step)) / 2e-4 for step in steps])
    assert list(result.bse) == approx(np.sqrt(np.diag(np.linalg.inv(-hessian))), rel=1e-4)
    assert "death in 120 (once for each patient)" in " ".join(str(result.summary()).split())


def test_it_is_bound_saved_and_pickled_but_not_exported(tmp_path):
    result, data = joint()
    result.save(tmp_path / "fit.json")
    loaded = pccdsl.load(tmp_path / "fit.json", data=data)
    assert str(loaded.summary()) == str(result.summary())
    like, theta = pickle.loads(pickle.dumps(loaded.bind())), result.params.to_numpy()
    with jax.enable_x64(True):
        batch = like.encode(data)
        for form in (like.loglik, lambda at: like.loglik(at, batch)):
            value, gradient = jax.jit(jax.value_and_grad(form))(theta)
            assert [value, *gradient] == approx([result.llf, *0 * theta], abs=1e-3)
        drawn = like.simulate(jax.random.key(0), theta, batch).columns
    assert (np.isnan(drawn["months"]) == (data.visit > 0)).all()
    assert np.nanmean(drawn["marker"]) == approx(5.5, abs=0.5)
    with pytest.raises(pccdsl.ModelError, match=r"does not cover response\(\), since"):
        pccdsl.compile(JOINT).to_jax(data)


def test_a_response_that_counts_once_is_averaged_over_groups_and_not_visits():
    result, data = joint()
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    drug = data.drop_duplicates("patient").drug.to_numpy()

    def by_hand(values):
        theta = dict(zip(result.params.index, values, strict=True))
        shift = theta["link:_cons"] * theta["sd_u:_cons"] * nodes[:, None]
        rates = np.exp(theta["death.b:_cons"] + theta["death.b:drug"] * drug + shift)
        return (weights @ -np.expm1(-6 * rates)).mean() / weights.sum()

    found = result.nlcom("{cdf(6)}", response="death")
    assert [found.est[0], found.se[0]] == approx(delta_by_differences(result, by_hand), rel=1e-5)
    assert "Each group of patient counts once" in notes_of(found)
    with pytest.raises(pccdsl.ModelError, match="say which response"):
        result.nlcom("{cdf(6)}")


def test_draws_keep_one_death_for_each_patient():
    result, data = joint()
    with quiet():
        drawn, (completed,) = result.simulate(seed=1), result.impute(m=1, seed=1)
    assert (drawn.groupby("patient").months.nunique() == 1).all()
    assert (completed.groupby("patient").months.nunique() == 1).all()
    assert (completed.months[data.died == 0] > 12).all()
    assert list(completed.months[data.died == 1]) == approx(list(data.months[data.died == 1]))
    assert list(completed.marker[data.marker.notna()]) == approx(list(data.marker.dropna()))
    assert completed.marker.notna().all()
    residuals = result.residuals(seed=1)
    assert residuals.death.count() == 120
    assert all(stats.kstest(each.dropna(), "norm").pvalue > 0.01 for _, each in residuals.items())


def test_once_refuses_what_varies_and_its_absence_is_warned_of():
    data = patients(30)
    second = data.index[data.visit == 1][0]
    for column, message in (
        ("months", "differs from that in the group's first row"),
        ("drug", "depends on this column"),
    ):
        with pytest.raises(pccdsl.DataError, match=f"row {second + 1}.*death counts once for each patient.*{message}"):
            fit(JOINT, data.assign(**{column: data[column] + (data.index == second)}))
    with pytest.warns(pccdsl.Caution, match=r"death never varies within the groups of patient.*add once\(patient\)"):
        pccdsl.compile(JOINT.replace("once(patient)", "")).bind(data)


def test_competing_risks_are_net_of_each_other():
    random = np.random.default_rng(3)
    times = random.exponential([[5], [10], [20]], (3, 400))
    data = pd.DataFrame({"t": times.min(axis=0), "cause": times.argmin(axis=0)})
    blocks = (
        f"response({name}, outcome(t) censored(right: cause != {n}) dist(exponential))" for n, name in enumerate("ab")
    )
    result = fit(" ".join(blocks), data)
    rates = data.cause.value_counts().sort_index().to_numpy()[:2] / data.t.sum()
    assert list(np.exp(-result.params)) == approx(rates)
    incidence = result.nlcom("{integral(s, 0, 4, {density({s})}*exp(-{s}/exp(_b[b.beta:_cons])))}", response="a")
    assert incidence.est[0] == approx(rates[0] / rates.sum() * -np.expm1(-4 * rates.sum()))
    assert "net of b" in notes_of(incidence)
    with pytest.raises(pccdsl.ModelError, match="read from one column"):
        result.simulate()


def test_gof_sees_responses_that_depend_on_each_other():
    result, data = four()
    assert result.gof(reps=199).pvalue > 0.05
    linked = data.assign(size=data["size"] + (data.grade.fillna(2) - 2))
    check = fit(" ".join(f"response({name}, {text})" for name, text in APART.items()), linked).gof(reps=199)
    assert check.pvalue < 0.02
    assert "that of grade and size" in notes_of(check.table)


def test_a_row_or_a_file_may_lack_responses():
    result, data = four()
    with pytest.warns(pccdsl.Caution, match="no column for count, time, size"):
        only = result.loglik_rows(data[["x", "grade"]].dropna())
    chances = result.predict(data.dropna(subset="grade")).filter(like="grade=").to_numpy()
    assert list(only) == approx(np.log(chances[np.arange(len(only)), data.grade.dropna().astype(int) - 1]))
    empty = doubtful_fit("response(a b, logit)", {"a": [0, 1, None, 1, None], "b": [1, None, 0, 0, None]})
    assert (empty.nobs, list(kinds(empty))) == (4, ["dropped_rows"])


def test_each_family_checks_its_own_response():
    data = {"a": [1, 2, 0, 3, 1], "b": [0, 1, 1, 0, 1]}
    result = doubtful_fit("response(a, params(m:, range(0.5 9)) mass(poissonp({m}, {y})/2)) response(b, logit)", data)
    assert any(
        each.kind == "distribution" and each.message.startswith("a: The mass sums to 0.5")
        for each in result.diagnostics
    )
    with pytest.raises(pccdsl.DataError, match=r"row 3.*'a'.*outside the distribution's support"):
        fit("response(b, logit) response(a, dist(lognormal))", data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("response(a)", "write the responses, a comma, then their model"),
        ("response(a b, logit) response(A, probit)", "'A' is listed twice"),
        ("response(a, logit random(u: g))", "random is for the whole model"),
        ("response(a, counts(no yes) logit)", r"use dist\(binomial\)"),
        ("response(a, logit) outcome(a)", r"outcome does not go with response\(\)"),
        ("pccfit x, response(a, logit)", "say which response has these"),
        ("outcome(a) logit once(g)", r"once\(\) stands within response"),
        ("params(beta:) response(a, logit)", "'beta' is already in use, for a shared parameter"),
        ("random(u: g) response(a, numcat(3) mlogit)", "effects of its own"),
        ("classes(c 1/2) response(a b, once(g) logit)", "say which rows share a class"),
    ],
)
def test_a_faulty_text_is_refused_with_its_cause(text, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        pccdsl.compile(text)
