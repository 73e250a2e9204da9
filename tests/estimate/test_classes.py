"""The search among latent classes, their numbering, their diagnostics, and the test of their number."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, special, stats
from support import doubtful_fit, fit, kinds, quiet, shared_file

import pccdsl

NORMAL = "classes(c 1/2) outcome(y) dist(normal)"
ABUNDANCE = """classes(N 0/%d: site, mass(poissonp(exp({lambda}), {N}))) params(lambda: z)
outcome(y) dist(binomial) trials({N})"""


def items(names, classes, head=""):
    chance = "{cond({k} == 2, {p[{c}]}, 1 - {p[{c}]})}"
    block = f"categories(0 1) params(p 1/{classes}:, range(0 1)) expr({chance})"
    return f"{head} classes(c 1/{classes}) response({names}, {block})"


@cache
def two_normals():
    """Simulated. The smaller class has the lower mean."""
    random = np.random.default_rng(1)
    return pd.DataFrame({"y": np.append(random.normal(0, 1, 90), random.normal(5, 1.5, 210))})


@pytest.mark.parametrize(
    ("classes", "loglik", "shares"), [(2, -317.25684, [0.5012, 0.4988]), (3, -293.70498, [0.4447, 0.3736, 0.1817])]
)
def test_carcinoma_as_in_agresti(classes, loglik, shares):
    result = doubtful_fit(items("A B C D E F G", classes, "pccfit [fw=n],"), shared_file("data/textbook/carcinoma.csv"))
    assert result.llf == approx(loglik, abs=1e-5)
    assert list(result.params[:classes]) == approx(shares, abs=5e-5)
    assert list(kinds(result)) == ["boundary"]
    assert result.params[kinds(result)["boundary"]].round(6).isin([0, 1]).all()
    assert result.bse[:classes].gt(0).all()


@pytest.mark.parametrize(
    "text",
    [
        """outcome(Deaths) params(a 1/3: | beta: i.Treatment, nocons)
        mass(binomialp(Total, {y}, invlogit({a[{c}]} + {beta})))""",
        """covariates(i.Treatment) counts(Alive Deaths) logit
        constraints(_b[c1.beta:Treated.Treatment] = _b[c2.beta:Treated.Treatment] = _b[c3.beta:Treated.Treatment])""",
    ],
)
def test_betablocker_as_in_flexmix(text):
    data = pd.read_csv(shared_file("data/textbook/betablocker.csv")).eval("Alive = Total - Deaths")
    result = fit(f"classes(c 1/3: Center) {text}", data)
    constant = np.log(special.comb(data.Total, data.Deaths)).sum() if "counts" in text else 0
    assert result.llf + constant == approx(-159.36052, abs=1e-5)
    assert result.params.filter(like="Treated").to_numpy() == approx(-0.25818, abs=5e-5)
    assert list(result.params.filter(like="share")) == approx([0.5117, 0.2490, 0.2392], abs=1e-4)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e6, 0), (1e-5, 0), (1, 1e4)])
def test_a_normal_mixture_is_that_of_em_in_any_units(unit, origin):
    y = two_normals().y.to_numpy()
    weights = np.column_stack([y > 2.5, y <= 2.5]) * 1.0
    for _ in range(300):
        means = y @ weights / weights.sum(axis=0)
        sds = np.sqrt(((y[:, None] - means) ** 2 * weights).sum(axis=0) / weights.sum(axis=0))
        joint = weights.mean(axis=0) * stats.norm.pdf(y[:, None], means, sds)
        weights = joint / joint.sum(axis=1, keepdims=True)
    result = fit(NORMAL, {"y": origin + unit * y})
    assert result.llf + len(y) * np.log(unit) == approx(np.log(joint.sum(axis=1)).sum(), abs=1e-6)
    assert list((result.params[["c1.beta:_cons", "c2.beta:_cons"]] - origin) / unit) == approx(means, abs=1e-5)
    assert result.classes().to_numpy() == approx(weights, abs=1e-5)
    assert "The best maximum was reached from" in str(result.summary())


def test_classes_are_numbered_by_share_unless_the_text_tells_them_apart():
    by_hand = "classes(c 1/2) outcome(y) params(m 1/2:%s | s:, positive) cdf(normal(({y} - {m[{c}]})/{s}))"
    assert fit(by_hand % ", init(3)", two_normals()).params["share_c1:_cons"] > 0.6
    for option in (", init(0 5)", ", ordered"):
        assert fit(by_hand % option, two_normals()).params["share_c1:_cons"] < 0.4
    assert fit(f"{NORMAL} from(c1.beta = 0 c2.beta = 5)", two_normals()).params["share_c1:_cons"] < 0.4


@pytest.mark.parametrize("seed", range(3))
def test_shares_with_covariates_are_renumbered_too(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=400)
    truth = (np.outer(x, [0, 1, -1]) + random.permutation([0, 0.8, 1.6]) + random.gumbel(size=(400, 3))).argmax(axis=1)
    text = "classes(c 1/3) params(share_c 1/3: x, simplex) outcome(y) dist(poisson)"
    result = fit(text, {"x": x, "y": random.poisson(np.array([1, 12, 50])[truth])})
    assert list(result.classes().mean()) == approx(sorted(np.bincount(truth) / 400, reverse=True), abs=0.01)


def test_starting_values_that_lead_to_a_lower_maximum_are_warned_of():
    y = np.random.default_rng(2).normal(np.repeat([0, 6, 30], 60))
    text = """classes(c 1/2) outcome(y) params(m 1/2:, init(0 18) | s 1/2:, positive init(1 12))
    cdf(normal(({y} - {m[{c}]})/{s[{c}]}))"""
    with pytest.warns(pccdsl.Caution, match="this is not the highest"):
        assert fit(text, {"y": y}).params["m1:_cons"] == approx(0, abs=0.5)


def test_a_best_maximum_that_few_starts_reach_is_a_diagnostic():
    y = np.random.default_rng(2).normal(np.repeat(10 * np.arange(7), 30))
    result = doubtful_fit("classes(c 1/4) outcome(y) dist(normal) starts(6)", {"y": y})
    assert "several_maxima" in kinds(result)


def test_classes_that_collapse_onto_a_row_do_not_crowd_out_the_maximum():
    result = fit(f"{NORMAL} starts(20)", {"y": np.append(two_normals().y, 16)})
    assert result.converged and result.params.filter(like="sd").min() > 0.5
    assert "went higher" in " ".join(str(result.summary()).split())


def test_a_narrow_class_within_a_wide_one_is_found():
    """Simulated after Cohen's tone data: many lie almost exactly on one line, and some loosely around it."""
    random = np.random.default_rng(0)
    x, kind = random.uniform(1.3, 3, 150), np.repeat([0, 1, 2], [80, 55, 15])
    y = random.normal(np.where(kind == 0, 1.9 + 0.04 * x, x), np.array([0.05, 0.004, 0.25])[kind])
    text = "pccfit x, classes(c 1/2) outcome(y) dist(normal)"
    with quiet():
        assert fit(text, {"x": x, "y": y}).params.filter(like="sd").min() == approx(0.004, rel=0.3)


def test_classes_that_coincide_are_named_and_have_no_errors():
    y = np.random.default_rng(1).binomial(np.repeat([6, 60], 50), 0.5)
    result = doubtful_fit("classes(c 1/3) outcome(y) dist(poisson) starts(3)", {"y": y})
    assert any("coincide" in each.message for each in result.diagnostics)
    assert list(result.bse.filter(like="beta").isna()) == list(
        result.params.filter(like="beta").round(3).duplicated(False)
    )


def test_more_classes_than_the_data_identify_are_named():
    table = {"A": [0, 0, 1, 1], "B": [0, 1, 0, 1], "n": [50, 12, 15, 40]}
    result = doubtful_fit(items("A B", 2, "pccfit [fw=n],"), table)
    assert any("may not identify 2 classes" in each.message for each in result.diagnostics)
    assert result.bse.isna().all()


def test_a_class_that_empties_is_a_boundary_and_the_rest_stands():
    y = np.random.default_rng(3).binomial(8, 0.4, 200)
    text = "classes(c 1/2) outcome(y) params(m:, positive) mass({cond({c} == 1, poissonp({m}, {y}), {y} == 0)})"
    result = doubtful_fit(text, {"y": y})
    assert any(each.kind == "boundary" and "Class 2 is empty" in each.message for each in result.diagnostics)
    assert [result.params["m:_cons"], result.bse["m:_cons"]] == approx([y.mean(), np.sqrt(y.mean() / 200)], rel=1e-5)


@cache
def counted_animals():
    random = np.random.default_rng(4)
    z = random.normal(size=80).round(1)
    return z, random.binomial(random.poisson(np.exp(1.2 + 0.4 * z))[:, None], 0.5, (80, 4))


def test_an_n_mixture_has_the_likelihood_of_royle():
    z, counts = counted_animals()
    data, sizes = {"site": np.arange(80).repeat(4), "z": z.repeat(4), "y": counts.ravel()}, np.arange(41)[:, None]

    def loglik(theta):
        seen = stats.binom.logpmf(counts, sizes[..., None], special.expit(theta[0])).sum(axis=2)
        return special.logsumexp(seen + stats.poisson.logpmf(sizes, np.exp(theta[1] * z + theta[2])), axis=0).sum()

    result, best = fit(ABUNDANCE % 40, data), optimize.minimize(lambda theta: -loglik(theta), [0, 0, 1])
    assert [result.llf, *result.params] == approx([-best.fun, *best.x], abs=1e-4)
    assert result.predict({"z": [0]})["mean"][0] == approx(special.expit(best.x[0]) * np.exp(best.x[2]), rel=1e-3)
    assert result.nlcom("{N}", at="z=0").se[0] == approx(result.nlcom("exp({lambda})", at="z=0").se[0])
    with jax.enable_x64(True):
        value, gradient = jax.jit(jax.value_and_grad(result.bind().loglik))(result.params.to_numpy())
    assert [value, *gradient] == approx([result.llf, 0, 0, 0], abs=1e-5)
    with pytest.warns(pccdsl.Caution, match=r"of the mass\(\) lies beyond the classes 0/12"):
        fit(ABUNDANCE % 12, data)
    with pytest.raises(pccdsl.Error, match="row"):
        fit(ABUNDANCE % 3, data)


@pytest.mark.parametrize("effects", ["u: site", "u: site | v: site#visit"])
def test_a_class_that_rules_out_some_groups_may_have_effects_in_the_others(effects):
    random = np.random.default_rng(5)
    site, visit = np.arange(50).repeat(6), np.tile([0, 0, 1, 1, 2, 2], 50)
    means = np.exp(1 + 0.6 * random.normal(size=50)[site] + 0.5 * random.normal(size=(50, 3))[site, visit])
    data = pd.DataFrame({"site": site, "visit": visit, "y": random.poisson(means * (site % 5 > 0))})
    counts = "poissonp(exp({b} + {u}" + " + {v}" * ("v" in effects) + "), {y})"
    head = f"outcome(y) params(b:) random({effects})"
    result = fit(f"{head} classes(c 0/1: site) starts(1) mass({{cond({{c}} == 0, {{y}} == 0, {counts})}})", data)
    with quiet():
        plain = pccdsl.compile(f"{head} mass({counts}) iterate(0)").fit(data, init=result.params[:-2])
    is_empty, share = data.groupby("site").y.max().to_numpy() == 0, result.params["share_c0:_cons"]
    expected = np.log(share * is_empty + (1 - share) * np.exp(plain.loglik_rows().to_numpy()))
    assert result.llf == approx(expected.sum(), abs=1e-4)
    with jax.enable_x64(True):
        like = result.bind()
        value, gradient = jax.jit(jax.value_and_grad(like.loglik))(result.params.to_numpy())
    assert [value, *gradient] == approx([result.llf, *[0] * (len(gradient) - 2), 50, 50], abs=1e-3)


def test_shares_before_truncation_are_those_of_all_who_were_born():
    random = np.random.default_rng(6)
    y, entry = random.exponential(np.where(random.uniform(size=3000) < 0.6, 1, 12)), random.uniform(0, 2, 3000)
    data = pd.DataFrame({"y": y, "entry": entry})[y > entry]
    text = "classes(c 1/2) outcome(y) dist(exponential) starts(2) truncated(left: entry%s)"
    result = fit(text % ", groups", data)
    scales, shares = np.exp(result.params[:2].to_numpy()), result.params[2:].to_numpy()
    seen, alive = (np.exp(-data[name].to_numpy()[:, None] / scales) for name in ("y", "entry"))
    assert result.llf == approx(np.log((seen / scales) @ shares / (alive @ shares)).sum())
    assert [shares[0], scales[0]] == approx([0.6, 1], abs=0.1)
    with pytest.warns(pccdsl.Caution, match="Each row is truncated given its class"):
        fit(text % "", data)


def test_one_more_class_is_tested_by_a_bootstrap():
    y = np.random.default_rng(7).poisson(np.repeat([2, 9], 40))
    one, two = "outcome(y) dist(poisson)", "outcome(y) dist(poisson) classes(c 1/2) starts(1)"
    with pytest.raises(pccdsl.ModelError, match=r"not chi-squared.*reps="):
        fit(two, {"y": y}).lrtest(fit(one, {"y": y}))
    assert fit(two, {"y": y}).lrtest(fit(one, {"y": y}), reps=19)["pvalue"] == 1 / 20
    with quiet():
        assert fit(two, {"y": y[40:]}).lrtest(fit(one, {"y": y[40:]}), reps=19)["pvalue"] > 0.1


def test_the_bootstrap_test_agrees_with_the_chi_squared_where_that_holds():
    random = np.random.default_rng(8)
    data = {"x": random.normal(size=100), "y": random.integers(2, size=100)}
    larger, smaller = fit("pccfit x, outcome(y) logit", data), fit("outcome(y) logit", data)
    assert larger.lrtest(smaller, reps=199)["pvalue"] == approx(larger.lrtest(smaller)["pvalue"], abs=0.08)


def test_large_data_are_searched_on_a_sample_and_computed_in_blocks():
    random = np.random.default_rng(9)
    y = random.normal(4 * (random.uniform(size=140_000) < 0.3))
    result = fit(f"{NORMAL} starts(2)", {"y": y})
    means, sds, shares = (
        result.params.iloc[[0, 2]].to_numpy(),
        result.params.iloc[[1, 3]].to_numpy(),
        result.params[4:].to_numpy(),
    )
    assert result.llf == approx(np.log(stats.norm.pdf(y[:, None], means, sds) @ shares).sum())
    assert [*means, *sds, shares[0]] == approx([0, 4, 1, 1, 0.7], abs=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("classes(c 1)", r"one class.*classes\(c 1/2\)"),
        ("classes(c 3)", r"one class.*classes\(c 1/3\)"),
        ("classes(3)", "name the index and list the classes"),
        ("classes(c 2 1)", "ascending"),
        ("classes(c 1/40)", "limit of 30 classes"),
        ("classes(beta 1/2)", "'beta' is already in use"),
        ("classes(c 1/3) params(share_c 1/2:, simplex)", "declare it as share_c 1/3:, simplex"),
        ("classes(c 1/2) params(share_c 1/2: x)", "declare it as share_c 1/2:, simplex"),
        ("classes(c 1/2) random(u: g)", r"not nested.*classes\(c 1/2: g\)"),
        ("classes(c 1/2: g, mass({u})) random(u: g)", "cannot hold a random effect"),
    ],
)
def test_a_faulty_text_is_refused_with_its_cause(text, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        pccdsl.compile(f"outcome(y) dist(poisson) {text}")


def test_an_index_must_be_used_and_must_have_its_elements():
    with pytest.raises(pccdsl.ModelError, match="no formula uses the index"):
        pccdsl.compile("classes(c 1/2) outcome(y) params(m:, positive) mass(poissonp({m}, {y}))")
    with pytest.raises(pccdsl.ModelError, match="'m' has no element 3"):
        pccdsl.compile("classes(c 1/3) outcome(y) params(m 1/2:, positive) mass(poissonp({m[{c}]}, {y}))")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("classes(c 1/2: g) params(share_c 1/2: x, simplex)", "row 1.*column 'x'.*varies within a group of g"),
        ("classes(c 1/2: g) random(u: h)", "groups of h are not nested in those of g"),
        ("classes(c 1/2: g) random(u: g#h | v: g#x)", "crossed effects do not go with classes"),
        ("classes(c 1/2: same)", "one level of same"),
    ],
)
def test_groups_that_do_not_suit_the_classes_are_refused(text, message):
    rows = np.arange(24)
    data = {"y": rows % 5, "g": rows // 6, "h": rows % 2, "x": rows % 3, "same": 0 * rows}
    with pytest.raises(pccdsl.DataError, match=message):
        fit(f"outcome(y) dist(poisson) {text}", data)
