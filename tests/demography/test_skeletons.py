"""From the traits of skeletons to mortality, and from that back to single ages. All data are simulated."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from support import fit, quiet

import pccdsl
from pccdsl import age, demography

TRAITS = """ordinal(stage, params(s:, positive) mean(ln(age)) sd({s}))
continuous(rings, params(m: age | s:, positive) mean({m}) sd({s}))"""
YEARS = np.arange(20, 101)


def scored(random, ages):
    stage = np.searchsorted(np.log([30, 45, 65]), np.log(ages) + 0.3 * random.normal(size=len(ages)))
    return pd.DataFrame({"stage": stage, "rings": ages - 6 + 9 * random.normal(size=len(ages))})


@pytest.fixture(scope="module")
def reference():
    random = np.random.default_rng(0)
    ages = 20 + 75 * random.beta(1.5, 1.1, 150)
    return fit(TRAITS, scored(random, ages).assign(age=ages))


@pytest.fixture(scope="module")
def site():
    random = np.random.default_rng(1)
    sex = random.choice(["f", "m"], 250)
    ages = 20 + np.log1p(random.exponential(size=250) * 0.06 / (0.008 * 1.5 ** (sex == "m"))) / 0.06
    # One skeleton has by chance so few rings for its stage that it would be left out.
    return scored(random, ages).assign(sex=sex).assign(rings=lambda rows: rows.rings.mask(rows.index == 112, 40))


def rostock(site, reference, **options):
    with quiet():
        options = {"method": "gompertz", "ages": "20(10)80", "oldest": 100, "covariates": "sex"} | options
        return demography.cemetery(site, reference=reference, **options)


def curve(table):
    return pd.DataFrame(table.attrs["coefficients"]["rows"]).set_index("label")


def by_hand(curve_values, of_reference, site, growth):
    """The log-likelihood, from ln lambda, ln rho and the log hazard ratio, and the reference's coefficients."""
    level, slope, effect = np.exp(curve_values)
    cumulative = level * (np.exp(slope * YEARS) - np.exp(slope * 20)) * effect ** (site.sex == "m").to_numpy()[:, None]
    deaths = -np.diff(np.exp(-cumulative) * (YEARS < 100)) * np.exp(-growth * np.minimum(YEARS[:-1] + 0.5, 99))
    ages = YEARS[:-1, None] + np.array([0.211325, 0.788675])
    cuts = np.array([-np.inf, *of_reference.filter(like="tau"), np.inf])
    low, high = (
        (cuts[site.stage + side, None, None] - np.log(ages)) / of_reference["stage.s:_cons"] for side in (0, 1)
    )
    mean = of_reference["rings.m:_cons"] + of_reference["rings.m:age"] * ages
    rings = stats.norm.pdf(site.rings.to_numpy()[:, None, None], mean, of_reference["rings.s:_cons"])
    traits = ((stats.norm.cdf(high) - stats.norm.cdf(low)) * rings).mean(axis=2)
    return np.log((traits * deaths).sum(axis=1) / deaths.sum(axis=1)).sum()


def test_the_curve_and_its_two_step_errors_by_hand(site, reference):
    table = rostock(site, reference, growth=0.01)
    found, known = curve(table).iloc[:3], reference.params
    best = optimize.minimize(lambda own: -by_hand(own, known, site, 0.01), np.log(found.est) + 0.02, tol=1e-7).x
    assert list(found.est) == approx(list(np.exp(best)), rel=2e-3)

    def score(values):
        return approx_fprime(best, by_hand, 1e-4, (pd.Series(values, known.index), site, 0.01), centered=True).ravel()

    own = np.linalg.inv(-approx_hess(best, by_hand, args=(known, site, 0.01)))
    shifts = own @ approx_fprime(known.to_numpy(), score, 1e-4, centered=True)
    errors = np.sqrt(np.diag(own + shifts @ reference.cov_params().to_numpy() @ shifts.T))
    assert list(np.log(found.ub / found.est) / 1.959964) == approx(list(errors), rel=0.01)
    assert errors[1] > 1.1 * own[1, 1] ** 0.5


def test_the_table_is_the_curves_and_a_saved_fit_gives_it_again(site, reference, tmp_path):
    table = rostock(site, reference, growth=0.01, at="sex=m", save=tmp_path / "site.json")
    level, slope, effect, mode = curve(table).est
    survival = np.exp(-level * effect * (np.exp(slope * YEARS) - np.exp(slope * 20)))
    assert list(table.lx) == approx(1000 * survival[:61:10], rel=1e-3)
    assert [table.ex[0], table.Lx[0] / 1000] == approx([np.trapezoid(survival), np.trapezoid(survival[:11])], abs=0.01)
    assert mode == approx(-np.log(level * effect) / slope, abs=0.02)
    with quiet():
        again = demography.lifetable(tmp_path / "site.json", wide=True, at="sex=m")
    pd.testing.assert_frame_equal(again, table, check_dtype=False)
    assert table.attrs["fit"].params.equals(pccdsl.load(tmp_path / "site.json").params)
    assert "fit" not in json.loads(json.dumps(table.attrs))


def test_skeletons_without_an_age_are_left_out_and_named(site, reference):
    odd = pd.DataFrame({"stage": [np.nan, 2], "rings": [np.nan, 4500], "sex": ["f", "m"]})
    table = rostock(pd.concat([site, odd], ignore_index=True), reference)
    named = [
        (row["skeleton"], row["status"]) for row in table.attrs["skeletons"]["rows"] if "left out" in row["status"]
    ]
    assert named == [("row 251", "no traits, left out"), ("row 252", "no estimate, left out")]
    assert list(table.ex) == approx(list(rostock(site, reference).ex))


def test_a_trait_that_is_scored_otherwise_fails_the_check_of_stages(site, reference):
    sound, shifted = rostock(site, reference), rostock(site.assign(stage=np.minimum(site.stage + 1, 3)), reference)
    stages = pd.DataFrame(sound.attrs["stages"]["rows"])
    assert list(stages.observed[:4]) == list(np.bincount(site.stage))
    assert list(stages.groupby("trait").expected.sum()) == approx([250, 250])
    assert ["the observed stages" in " ".join(each.attrs["warnings"]) for each in (sound, shifted)] == [False, True]


def test_the_chain_in_two_commands(site, reference, run, tmp_path):
    reference.save(tmp_path / "traits.json")
    site.to_csv(tmp_path / "site.csv", index=False)
    options = ["--reference", "traits.json", "--method", "gompertz", "--ages", "20(10)80", "--oldest", "100"]
    printed = run("demography", "cemetery", "site.csv", *options, "--save", "site.json", "--report", "site.html").stdout
    for words in ("How the skeletons were read", "modal age at death", "Observed and fitted stages"):
        assert words in printed
        assert words in (tmp_path / "site.html").read_text()
    found = json.loads(
        run("age", "estimate", "traits.json", "rings=40", "--prior", "site.json", "--plain", "--json").stdout
    )
    (level, slope), known, ages = (
        pccdsl.load(tmp_path / "site.json").params,
        reference.params,
        np.linspace(20, 100, 2000),
    )
    mean = known["rings.m:_cons"] + known["rings.m:age"] * ages
    posterior = np.exp(slope * ages - level * np.exp(slope * ages)) * stats.norm.pdf(40, mean, known["rings.s:_cons"])
    assert found["rows"][0]["mean"] == approx(np.average(ages, weights=posterior), abs=0.02)


def test_beyond_the_reference_the_traits_tell_nothing_new(reference):
    prior = fit("outcome(t) dist(normal)", {"t": [85.0, 95.0, 105.0]})
    with quiet():
        row = age.estimate(reference, "rings=95", prior=prior, plain=True).iloc[0]
    known, ages = reference.params, np.linspace(50, 120, 3000)
    mean = known["rings.m:_cons"] + known["rings.m:age"] * np.minimum(ages, reference.covariates["age"].high.max())
    posterior = stats.norm.pdf(ages, *prior.params) * stats.norm.pdf(95, mean, known["rings.s:_cons"])
    assert (row["mean"], row.status) == (approx(np.average(ages, weights=posterior), abs=0.02), "open-ended")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spread"}, "must be a curve"),
        ({"age": "rings"}, "the rows hold traits"),
        ({"growth": 0.5}, "yearly rate"),
        ({"covariates": None, "at": "sex=f"}, "there are none"),
        ({"covariates": None, "by": "sex", "save": "unwritten.json"}, "no one fit"),
    ],
)
def test_refusals(site, reference, options, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        rostock(site, reference, **options)


def test_those_who_outlive_the_curve_make_no_spike_in_a_prior(reference):
    random = np.random.default_rng(2)
    table = rostock(scored(random, 20 + random.exponential(35, 150).clip(max=85)), reference, covariates=None)
    assert any("has them die there" in warning for warning in table.attrs["warnings"])
    with quiet():
        found = age.estimate(reference, "stage=3", prior=table.attrs["fit"], interval="hdi").iloc[0]
    assert found["mode"] < 90 < 100 < found.ub
    assert found.status == "open-ended"


def test_a_reference_in_months_does_not_meet_a_life_table_in_years(reference, site, tmp_path):
    random = np.random.default_rng(3)
    ages = random.uniform(20, 95, 100)
    in_months = fit(
        TRAITS.replace("age", "age_months").replace("stage_months", "stage"),
        scored(random, ages).assign(age_months=ages),
    )
    with pytest.raises(pccdsl.ModelError, match="'age_months' says months"):
        rostock(site, in_months)
    with pytest.raises(pccdsl.ModelError, match="curve is of ages in years"):
        age.estimate(in_months, "stage=1", prior=rostock(site, reference).attrs["fit"])
    with quiet():
        age.estimate(in_months, "stage=1", report=tmp_path / "case.html")
    assert "years" not in (tmp_path / "case.html").read_text()


def test_a_trait_that_is_scored_in_the_young_only_is_no_misfit(reference):
    random = np.random.default_rng(4)
    ages = 20 + np.log1p(random.exponential(size=400) * 0.06 / 0.008) / 0.06
    skeletons = scored(random, ages)
    table = rostock(skeletons.assign(stage=skeletons.stage.where(ages < 50)), reference, covariates=None)
    assert not [warning for warning in table.attrs["warnings"] if "observed stages" in warning]


def test_a_saved_cemetery_says_what_it_is_for(reference, site, run):
    table = rostock(site, reference, save="site.json")
    with quiet():
        long = demography.lifetable("site.json")
    assert list(long[long.quantity == "life_expectancy"].ub) == approx(list(table.ex_ub), rel=1e-6)
    assert "Averaged over the people's sex" in " ".join(long.attrs["notes"])
    site.to_csv("site.csv", index=False)
    for words in (("gof", "site.json", "--data", "site.csv"), ("predict", "site.json", "site.csv", "--posterior")):
        assert "use age estimate with --prior" in str(run(*words, status=2))
