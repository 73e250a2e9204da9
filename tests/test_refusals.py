"""What cannot be done is refused with its cause: in a model's text, at a fit, and after one. The data are simulated."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from support import MEASURED, POISSON, WEIBULL, number_data, ordinal_data, quiet

import pccdsl

DATA = (
    ordinal_data(120, 3)
    .join(number_data(120)[["time", "died", "n"]])
    .assign(site=np.arange(120) % 24, rater=np.arange(120) % 7, w=1.0 + np.arange(120) % 24 % 2, one=1)
    .assign(A=lambda own: own.y, W=lambda own: own.x + own.time / 9)
)
ORDERED = "pccfit x, outcome(y) ologit"
MIXED = f"{ORDERED} random(u: site)"
STAGED = "ordinal(A, params(b: x, nocons) mean({b})%s)"
PROBIT = f"{STAGED % ''} {MEASURED}"
THREE = "continuous(x z W, params(m:) mean({m}) sd(1))"
SHARES = "numcat(3) outcome(y) params(a 1/3:, %s) expr(exp({a[{k}]}))"


def refusals(*cases):
    """The last item of each case is a part of the message."""
    return pytest.mark.parametrize("case", cases, ids=[case[-1] for case in cases])


def assert_refused(call, message):
    with quiet(), pytest.raises(pccdsl.Error) as raised:
        call()
    assert message in str(raised.value)


@refusals(
    ("numcat(1) outcome(y) params(a:) expr({a})", "one category is only possible with nooutcome"),
    ("numcat(1) nooutcome exact ologit", "a ready model needs two or more categories"),
    ("numcat(3) mlogit baseoutcome(4)", "must be a category from 1 to 3"),
    ("numcat(3) categories(1 1 2) ologit", "each category needs a code of its own"),
    ("numcat(2) q(0.5 0.6) ologit", "these sum to 1.1"),
    ("numcat(3) q(0.5 0.5) ologit", "q() has 2 items, but there are 3 categories"),
    ("numcat(3) outcome(y)", "the model itself is missing"),
    ("numcat(3) nooutcome params(a:) expr({a})", "nooutcome needs exact"),
    ("numcat(3) offset(x) params(a:) expr({a})", "an offset goes into its parameter"),
    ("counts(a b) rowcounts(n) random(u: g) ologit", "counts() already says how often"),
    ("pccfit [pw=w], counts(a b) ologit", "holds frequencies, which do not go with pw"),
    ("numcat(2) nooutcome exact car params(a:) expr({a})", "car needs an outcome"),
    ("numcat(3) odist(normal(1))", "mark the distribution's argument with #"),
    ("numcat(3) logit", "logit is for two categories"),
    ("numcat(3) ologit mlogit", "cannot be combined; choose one"),
    (f"{POISSON} support(0.5 9)", "runs between whole numbers"),
    (f"{POISSON} between(a b)", "outcome and between cannot be combined"),
    ("outcome(t) params(a:) cdf({y} > {a})", "only jumps with {y}"),
    (f"{PROBIT} constraints(_b[A.b:x] = 1)", "constraints does not go with ordinal()"),
    (f"params(df:, range(0 1)) {PROBIT} tails(t)", "the degrees of freedom lie between"),
    (STAGED % " levels(1 1 2)", "two or more stages, and each code once"),
    (STAGED % " levels(1 2) missing(2)", "the code 2 is both a level and missing"),
    (f"{MEASURED} corr(full)", "a correlation needs two or more responses"),
    (f"{MEASURED} {MEASURED}", "the response 'W' is listed twice"),
    ("ordinal(A, params(tau:) mean({tau}))", "'tau' is already in use"),
    ("continuous(W, params(b:) mean({b}*W) sd(1))", "cannot be a covariate too"),
    (f"{PROBIT} corr(factor(3))", "2 responses cannot identify 3 factors"),
    (f"{PROBIT} corr(groups(A nobody))", "'nobody'"),
    (3, "a model is a str or a pathlib.Path, not int"),
    ("model.pcc", "to read a file, pass pathlib.Path"),
)
def test_a_text(case):
    assert_refused(lambda: pccdsl.compile(case[0]), case[1])


@refusals(
    (lambda: pccdsl.compile(ORDERED, {"f": 3}), "functions= maps names to callables"),
    (lambda: pccdsl.compile(ORDERED, {"exp": jnp.exp}), "the language has its own exp()"),
    (lambda: pccdsl.compile(ORDERED).to_jax(), "the data decide the categories"),
    (lambda: pccdsl.compile("pccfit rcs(x, 4), numcat(3) ologit").to_jax(), "the data decide these knots"),
    (lambda: pccdsl.compile("pccfit i.g, numcat(3) ologit").to_jax(), "the data decide these coefficients"),
    (lambda: pccdsl.compile(PROBIT).to_jax(), "the data decide this response's stages"),
    (lambda: pccdsl.compile(ORDERED).bind(DATA).loglik(np.zeros((2, 3))), "a vector of 3 numbers is expected"),
    (lambda: pccdsl.compile(POISSON).bind(DATA.assign(n="0-900000")), "for counts so large"),
    (lambda: pccdsl.read("rows.csv", delimiter=1), "are text"),
    (lambda: pccdsl.read("rows.csv", header=-1), "header= is the number of a line"),
    (lambda: pccdsl.pool([1, 2]), "pool takes fits with params and bse"),
    (lambda: pccdsl.pool([fitted(ORDERED)]), "two or more completed data sets"),
    (lambda: pccdsl.pool([fitted(ORDERED), fitted(POISSON)]), "does not have the coefficients of the first"),
    (lambda: pccdsl.compare(fitted(ORDERED)), "compare takes two or more fits"),
)
def test_a_call(case):
    assert_refused(*case)


@refusals(
    (ORDERED, {}, {"vce": 3}, "vce= is text"),
    (ORDERED, {}, {"vce": "oim", "cluster": "site"}, "vce(oim) does not go with clusters"),
    (ORDERED, {}, {"cluster": "one"}, "need two or more clusters"),
    (ORDERED, {}, {"init": [1, 2]}, "lists all 3 in order"),
    (ORDERED, {}, {"init": {"beta:x": np.inf}}, "is not a finite number"),
    (ORDERED, {}, {"init": {"kappa1": 2, "kappa2": 1}}, "must increase"),
    (ORDERED, {"x": np.inf}, {}, "a covariate cannot be infinite"),
    (ORDERED, {"x": DATA.x * 1e200}, {}, "too large to compute with"),
    (ORDERED, {"y": 1}, {}, "and the model needs 2 to 5,000"),
    ("pccfit ln(x), outcome(y) ologit", {"x": -1}, {}, "not a finite number"),
    ("pccfit rcs(x, 5), outcome(y) ologit", {"x": 1.0 * (DATA.x > 1.5)}, {}, "so many values are tied"),
    ("pccfit rcs(ln(x), 3), outcome(y) ologit", {"x": -1}, {}, "not a finite number in any row"),
    ("numcat(3) ologit", {}, {}, "has no column 'p1'"),
    ("numcat(2) evidence(e) ologit", {"e1": 1, "e2": 1, "e3": 1}, {}, "has a column 'e3'"),
    ("numcat(2) q(1 0) ologit", {"p1": 0.5, "p2": 0.5}, {}, "its prior q is 0"),
    ("numcat(2) evidence(e) ologit", {"e1": 0, "e2": 0}, {}, "no category is possible"),
    ("numcat(3) between(y one) ologit", {}, {}, "the first possible category comes after the last"),
    ("numcat(3) between(a y) ologit", {"a": "1 2"}, {}, "an end of between() is one category"),
    ("counts(a one) ologit random(u: site)", {"a": 10**7}, {}, "counts() is over the limit"),
    (f"{MIXED} rowcounts(a)", {"a": 10**7}, {}, "rowcounts() is over the limit"),
    ("pccfit x [fw=w], outcome(y) ologit random(u: site | v: rater)", {}, {}, "no group is independent"),
    (SHARES % "fixed(1 2)", {}, {}, "fixed() takes one number or one per coefficient (3)"),
    (SHARES % "simplex init(0.5)", {}, {}, "the values in init() must sum to 1"),
    (SHARES % "simplex" + " constraints(_b[a1:_cons] = _b[a2:_cons])", {}, {}, "cannot tie the elements of a simplex"),
    (WEIBULL.replace("censored(right: !died)", ""), {"time": "<inf"}, {}, "no row says anything of the outcome"),
    (PROBIT, {"W": np.nan}, {}, "'W' is missing in every row used"),
    (PROBIT, {"W": np.inf}, {}, "a measurement cannot be infinite"),
    (PROBIT, {"A": DATA.time}, {}, "different codes"),
    (f"{THREE} corr(full)", {}, {"init": {"rho:x,z": 0.9, "rho:x,W": 0.9, "rho:z,W": -0.9}}, "positive definite"),
    ("params(m:) loglik(-({m} - one)^2)", {}, {"vce": "opg"}, "vce(opg) does not exist here"),
    (
        "pccfit if site == 0 & rater == 0, params(m:) loglik(-({m} - x)^2)",
        {},
        {"vce": "robust"},
        "two or more observations",
    ),
)
def test_a_fit(case):
    text, columns, options, message = case
    assert_refused(lambda: pccdsl.compile(text).fit(DATA.assign(**columns), **options), message)


@cache
def fitted(text):
    with quiet():
        return pccdsl.compile(text).fit(DATA)


@refusals(
    (ORDERED, lambda fit: fit.lrtest(3), "lrtest takes the fit of the smaller model"),
    ("pccfit z one site, outcome(y) ologit", lambda fit: fit.lrtest(fitted(ORDERED)), "not nested"),
    (ORDERED, lambda fit: fit.wald(), "give a hypothesis"),
    (ORDERED, lambda fit: fit.wald("_b[beta:x] > 0"), "a hypothesis is an equality"),
    (SHARES % "fixed(1 2 3)", lambda fit: fit.wald("_b[a1:_cons] = 0"), "has no Wald test"),
    (ORDERED, lambda fit: fit.prob(level=0.95), "the confidence level is a percentage"),
    (ORDERED, lambda fit: fit.refit(np.ones(120), kind="zw"), 'kind= is "fw"'),
    (ORDERED, lambda fit: fit.effects(), "this model has no random()"),
    (ORDERED, lambda fit: fit.plot("smooths"), "has no s() and no smooth vector"),
    (ORDERED, lambda fit: fit.correlations(), "it has no latent normal responses"),
    (ORDERED, lambda fit: fit.gof(reps=3), "is from 19 to a million"),
    (ORDERED, lambda fit: fit.impute(m=0), "is from 1 to 10,000"),
    (ORDERED, lambda fit: fit.sample(draws=1), "10 or more draws"),
    (ORDERED, lambda fit: fit.nlcom(), "give an expression"),
    (ORDERED, lambda fit: fit.nlcom("a: 1", "a: 2"), "two expressions have the same name"),
    (ORDERED, lambda fit: fit.nlcom("ln(-_b[beta:x]^2)"), "this expression is not a finite number"),
    (ORDERED, lambda fit: fit.nlcom("{mean()}"), "its outcome is a category"),
    (WEIBULL, lambda fit: fit.nlcom("{cdf(1, 2)}"), "takes 1 argument, not 2"),
    (PROBIT, lambda fit: fit.nlcom("{quantile(0.5)}", response="W"), "it is for the distribution of one number"),
    (ORDERED, lambda fit: fit.delta_method(jnp.exp, of="odds"), 'of= is "params" or "probs"'),
    (ORDERED, lambda fit: fit.delta_method(jnp.exp, labels=["a"]), "1 label for 3 results"),
    (ORDERED, lambda fit: fit.delta_method(lambda b: b / 0), "the function is not a finite number"),
    (ORDERED, lambda fit: fit.delta_method(np.exp, jacobian=np.exp), "the Jacobian must have the shape (3, 3)"),
    (ORDERED, lambda fit: fit.prob("4"), "there is no category 4"),
    (ORDERED, lambda fit: fit.prob(response="A"), "this model has one outcome"),
    (WEIBULL, lambda fit: fit.nlcom("{mean()}", response="A"), "so leave out the response"),
    (ORDERED, lambda fit: fit.prob(trans="100"), "# must stand for the estimate"),
    (ORDERED, lambda fit: fit.prob(trans="#*x"), "only # and numbers can stand here"),
    (ORDERED, lambda fit: fit.prob(over="z"), "over: 'z' is not one of the model's covariates"),
    (WEIBULL, lambda fit: fit.plot(over="z"), "'z' is not one of the model's covariates"),
    (ORDERED, lambda fit: fit.prob(at={"z": 1}), "at(): 'z' is not one of"),
    (ORDERED, lambda fit: fit.prob(at={"x": np.nan}), "cannot be set to a missing value"),
    (ORDERED, lambda fit: fit.loglik_rows(at={"x": [1, 2]}), "one for each of the 120 rows"),
    (ORDERED, lambda fit: fit.loglik_rows(at={"x": 1}, over="x = 1 2"), "is in both at= and over="),
    (ORDERED, lambda fit: fit.predict(expr=3), "expr= is an expression in the model language"),
    (ORDERED, lambda fit: fit.predict(expr="{beta}", posterior=True), "cannot be combined with posterior=True"),
    (MIXED, lambda fit: fit.predict(conditional=True, posterior=True), "does not go with posterior="),
    (MIXED, lambda fit: fit.impute(DATA.assign(site=99), m=1), "the fit never saw the group '99'"),
    (MIXED, lambda fit: fit.loglik_rows(DATA.assign(site=np.nan)), "the group is missing"),
    (ORDERED, lambda fit: fit.margins("z"), "'z' is not one of the model's covariates"),
    ("outcome(y) ologit", lambda fit: fit.margins(), "this model has no covariates"),
    (POISSON, lambda fit: fit.margins("x", expr="{quantile(0.5)}"), "has no derivative"),
    (POISSON, lambda fit: fit.margins("x", expr="ln({b} - 1)"), "finite"),
    (ORDERED, lambda fit: fit.profile("prob(1 2 3)"), "all categories together is 1"),
    (ORDERED, lambda fit: fit.profile("nothing"), "A profile is of a coefficient"),
    (PROBIT, lambda fit: fit.profile("A.b:x", response="A"), "a response or among goes with a probability"),
    (f"{ORDERED} iterate(1)", lambda fit: fit.profile("beta:x"), "a profile needs a fit that has converged"),
    ("pccfit x [pw=w], outcome(y) ologit", lambda fit: fit.profile("beta:x"), "not valid with sampling weights"),
    ("pccfit x one, outcome(y) ologit", lambda fit: fit.profile("beta:one"), "is omitted, and has no profile"),
    (PROBIT, lambda fit: fit.loglik_rows({"x": [1.0]}), "no column for any of the model's responses"),
    (THREE, lambda fit: fit.nlcom("{mean()}"), "say which response is meant"),
    (THREE, lambda fit: fit.plot(), "drawn against a numeric covariate"),
    (
        MEASURED.replace("mean({m})", "mean({m} + {u})") + " random(u: site)",
        lambda fit: fit.latent(),
        "does not go with random()",
    ),
    ("counts(n one) ologit", lambda fit: fit.impute(m=1), "the category of everybody is known"),
)
def test_after_a_fit(case):
    text, ask, message = case
    result = fitted(text)
    assert_refused(lambda: ask(result), message)


@refusals(
    ("numcat(3) outcome(y) params(a 1/3:, smooth) expr(exp({a[{k}]}))", "a smooth cannot be sharded"),
    (f"{ORDERED} random(u: site | v: rater)", "crossed"),
    ("pccfit x if x > 99, outcome(y) ologit", "no row is left to fit"),
)
def test_a_fit_in_shards(case, tmp_path):
    DATA.to_parquet(tmp_path / "rows.parquet")
    assert_refused(lambda: pccdsl.compile(case[0]).fit(tmp_path), case[1])
