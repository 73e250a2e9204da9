import io
import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats
from statsmodels.duration.survfunc import survdiff
from statsmodels.stats.proportion import proportion_confint
from support import EXAMPLES, doubtful_fit, fit, quiet, shared_file

import pccdsl
from pccdsl import demography
from pccdsl.demography import _range_models
from pccdsl.demography._plots import lifetable_plot, wide_plot

GRAVES = EXAMPLES / "graves_simulated.csv"
DECADES = pd.DataFrame({"age": ["20-30", "30-40", "40-50", "50-60", "60+"], "n": [20, 25, 30.5, 20, 15]})


def indices(table):
    return {row["index"]: row for row in table.attrs["indices"]["rows"]}


def test_spread_by_hand():
    counts = {"age": ["0-10", "0-5", "10-30", "20-30"], "people": [20, 10, 20, 50]}
    table = demography.cemetery(counts, count="people", method="spread", ages="0 5 10 20")
    assert list(table.x) == ["0-4", "5-9", "10-19", "20-29"]
    assert list(table.Dx) == approx([20, 10, 10, 60])
    assert list(table.lx) == approx([1000, 800, 700, 600])
    assert list(table.qx) == approx([200, 125, 1000 / 7, 1000])
    assert list(table.Lx) == approx([4500, 3750, 6500, 3000])
    assert list(table.ex) == approx([17.75, 13250 / 800, 9500 / 700, 5])
    assert [table.lx_lb[2], table.lx_ub[2]] == approx(1000 * np.array(proportion_confint(70, 100, method="wilson")))
    assert indices(table)["juvenility index"]["est"] == approx(15 / 60)
    assert indices(table)["P(5-19)"]["est"] == approx(20 / 80)


def test_an_empty_class_has_an_upper_limit():
    table = demography.cemetery({"age": ["20-25"] * 6 + ["30-35"] * 4}, method="spread")
    assert [table.dx_lb[1], table.dx_ub[1]] == approx([0, 1000 * proportion_confint(0, 10, method="wilson")[1]])


def test_schleswig_is_the_published_table():
    path, names = shared_file("data/cemeteries/schleswig_ma.csv"), ["fa", "ma", "sa", "fm", "mm", "sm", "s"]
    classes = {name: (start, start + 7) for name, start in zip(names, range(20, 69, 7), strict=True)}
    table = demography.cemetery(path, age="x", count="Dx", classes=classes, method="spread", ages="0(5)15 20(7)62")
    published = pd.read_csv(path, sep=";")
    # The published columns were computed from rounded ones.
    for name, rounding in {"a": 0, "Dx": 0, "dx": 0.05, "lx": 0.1, "qx": 0.15, "Lx": 0.5, "Tx": 1.5, "ex": 0.1}.items():
        assert list(table[name]) == approx(list(published[name]), abs=rounding + 1e-9)
    assert table.ex[0] == approx(30.84, abs=0.005)
    assert [row["est"] for row in table.attrs["indices"]["rows"][:2]] == approx([0.2194, 0.2132], abs=5e-5)


@pytest.mark.parametrize(
    ("name", "options", "people"),
    [("gallery_graves", {}, 126), ("muensingen", {}, 71), ("magdalenenberg", {"age": "a", "count": "Dx"}, 111)],
)
def test_published_lists_run_as_they_stand(name, options, people):
    table = demography.cemetery(shared_file(f"data/cemeteries/{name}.txt"), method="spread", **options)
    assert table.Dx.sum() == approx(people)


def test_gompertz_against_scipy():
    def shares(theta, ages):
        return -np.diff(stats.gompertz.sf(ages - 20, np.exp(theta[0]), scale=np.exp(theta[1])))

    limits = np.array([20, 30, 40, 50, 60, np.inf])
    best = optimize.minimize(
        lambda at: -DECADES.n @ np.log(shares(at, limits)), [-1, 3], method="Nelder-Mead", tol=1e-11
    )
    table = demography.cemetery(DECADES, count="n", method="gompertz")
    assert list(table.dx) == approx(1000 * shares(best.x, np.append(np.arange(20, 61, 5), np.inf)), rel=1e-5)
    assert table.ex[0] == approx(stats.gompertz.mean(np.exp(best.x[0]), scale=np.exp(best.x[1])), abs=0.01)
    assert "above that age the table rests on an assumption" in table.attrs["notes"][-1]


def test_free_shares_of_classes_that_do_not_overlap_are_the_counts():
    free, spread = (demography.cemetery(DECADES, count="n", method=method) for method in ("free", "spread"))
    pd.testing.assert_frame_equal(free, spread, rtol=1e-6)
    assert "no range tells apart" in " ".join(free.attrs["notes"])


def test_the_smooth_finds_a_known_mortality_where_spread_and_gompertz_do_not():
    years = np.arange(0, 110, 0.01)
    survival = np.exp(-0.2 * (1 - np.exp(-years)) - 0.008 * years - 0.02 * np.expm1(0.07 * years))
    limits = np.array([0, 1, 7, 14, 20, 40, 60])
    entries = ["0-1", "1-7", "inf_II", "juv", "adultus", "maturus", "senilis"]
    expected = {"age": entries, "n": -3000 * np.diff(survival[100 * limits], append=0)}
    table, spread = (demography.cemetery(expected, count="n", method=method) for method in ("smooth", "spread"))
    truth = [survival[100 * age :].sum() / 100 / survival[100 * age] for age in range(0, 55, 5)]
    assert list(table.ex[:11]) == approx(truth, abs=0.45)
    assert (table.ex_lb[:11] < truth).all() and (table.ex_ub[:11] > truth).all()
    assert np.abs(spread.ex[:11] - truth).max() > 0.9
    with pytest.warns(pccdsl.Caution) as caught:
        demography.cemetery(expected, count="n", method="gompertz")
    assert any("gompertz does not fit" in str(warning.message) for warning in caught)


def test_equal_mortality_is_the_log_rank_test_when_ages_are_exact():
    random = np.random.default_rng(2)
    data = pd.DataFrame({"site": np.repeat(["a", "b", "c"], 300), "age": random.weibull(3, 900) * 45 // 1})
    data.loc[data.site == "c", "age"] += 3
    (test,) = demography.cemetery(data, by="site", method="spread").attrs["test"]["rows"]
    # The variances differ: one is by permutation, and one hypergeometric.
    assert test["statistic"] == approx(survdiff(data.age, np.ones(900), data.site)[0], rel=0.1)
    assert (test["df"], test["statistic"] > 5) == (2, True)


def test_equal_mortality_keeps_its_level_when_one_group_has_wider_ranges():
    from pccdsl.demography._graves import Deaths
    from pccdsl.demography._range_models import equal_mortality

    def group(width):
        low, count = np.unique(np.minimum(random.weibull(3, 80) * 45 // width * width, 60), return_counts=True)
        return Deaths(low, np.where(low == 60, np.inf, low + width), count.astype(float))

    random = np.random.default_rng(0)
    pvalues = [equal_mortality({"a": group(10), "b": group(20)})["pvalue"] for _ in range(200)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_groups_that_are_unknown_or_too_small_are_reported():
    data = pd.concat([DECADES.assign(sex="f"), pd.DataFrame({"age": "20-30", "n": [1, 4], "sex": ["m", "n.d."]})])
    with pytest.warns(pccdsl.Caution, match=r"too few to fit: 'm' \(1 person\)"):
        table = demography.cemetery(data, count="n", by="sex", method="gompertz")
    assert set(table.group) == {"f"}
    assert "4 people with an age, but without a known 'sex': left out." in table.attrs["notes"]


def test_closed_ranges_beside_an_open_one_are_doubted():
    data = pd.concat([DECADES, pd.DataFrame({"age": ["50-70"], "n": [10]})])
    with pytest.warns(pccdsl.Caution, match="10 people in closed ranges that reach beyond 60"):
        demography.cemetery(data, count="n", method="gompertz")


def test_few_ranges_give_a_straight_line_or_are_spread():
    counts = {
        "age": ["adultus", "maturus", "senilis", "adultus", "maturus"],
        "n": [30, 20, 5, 30, 20],
        "site": [*"aaabb"],
    }
    with pytest.warns(pccdsl.Caution, match="the group b has too few different ranges"):
        three, two = demography.cemetery(counts, count="n", by="site").query("x == '20-24'").itertuples()
    assert 15 < three.ex_lb < three.ex < three.ex_ub < 25
    assert two.ex == approx(0.6 * 10 + 0.4 * 30)


def test_too_few_infants_are_noted():
    def notes(infants):
        counts = {"age": ["0-5", "5-20", "20-60"], "n": [infants, 15, 50]}
        return " ".join(demography.cemetery(counts, count="n", method="spread").attrs["notes"])

    assert "Infants look under-represented: 3%" in notes(2)
    assert "Infants" not in notes(35)


def test_the_model_that_is_shown_gives_the_table(run):
    flags = ["demography", "cemetery", GRAVES, "--by", "phase", "--method", "free", "--ages", "0 20 40 60"]
    text = run(*flags, "--show-model", "--out", "rows.csv").stdout
    late = fit(text[text.index("// The group late") :], "rows.csv")
    table = pd.DataFrame(json.loads(run(*flags, "--json").stdout)["rows"])
    assert list(table.dx[table.group == "late"]) == approx(1000 * late.prob().est)


def test_the_page_keeps_text_as_text(run):
    data = pd.concat([DECADES.assign(site=name) for name in ("<script>$x$", "=1+1")])
    data.to_csv("list.csv", index=False)
    flags = ["--count", "n", "--by", "site", "--method", "spread", "--report", "page.html", "--out", "table.csv"]
    assert "20-30  20 to <30" in run("demography", "cemetery", "list.csv", *flags).stdout
    with open("page.html", encoding="utf-8") as page, open("table.csv", encoding="utf-8") as table:
        assert "<script>" not in page.read() and "\n'=1+1," in table.read()


def test_bars_are_per_year_of_age():
    limits = np.array([0, 5, 10, 30, 70])
    even = fit("pccfit [fw=n], numcat(4) outcome(y) mlogit", {"y": [1, 2, 3, 4], "n": np.diff(limits)})
    deaths = wide_plot(demography.lifetable(even, limits, wide=True), limits).axes[0]
    assert [bar.get_height() for bar in deaths.patches] == approx([1000 / 70] * 4)
    living = lifetable_plot(demography.lifetable(even, limits), limits).axes[2]
    assert [bar.get_width() for bar in living.patches] == approx((1 - np.array([2.5, 7.5, 20, 50]) / 70) / 35)


def test_diagnostics_are_written_on_plots(run):
    result = doubtful_fit("pccfit [fw=n], numcat(3) outcome(y) mlogit", {"y": [1, 3], "n": [5, 7]})
    with quiet():
        assert "Warning: boundary" in result.plot().get_supxlabel()
        result.save("fit.json")
    for command in (["prob", "fit.json"], ["demography", "lifetable", "fit.json", "--ages", "0 1 2 3", "--wide"]):
        run(*command, "--plot", "plot.svg")
        with open("plot.svg", encoding="utf-8") as picture:
            assert "Warning: boundary" in picture.read()


def test_wide_from_a_weighted_fit_is_the_cemetery_s_table():
    result = fit("pccfit [iw=n], numcat(5) outcome(y) mlogit", DECADES.assign(y=range(1, 6)))
    table = demography.cemetery(DECADES, count="n", method="spread", ages="20(10)60")
    wide = demography.lifetable(result, "20(10)70", wide=True)
    pd.testing.assert_frame_equal(wide.drop(columns="x"), table.drop(columns="x"), rtol=1e-6)


@pytest.mark.parametrize("method", ["alk", "gompertz", "iterage"])
def test_an_estimate_feeds_the_life_table_in_memory_and_from_files(run, method):
    site, ages = "6 2 4 5 3 9 8", "20(10)90"
    with quiet():
        estimate = demography.estimate(EXAMPLES / "maubuisson_reference.txt", site, method, ages=ages, save="a.json")
        table = demography.lifetable(estimate, wide=True)
    assert list(table.Dx) == approx(list(37 * estimate.est))
    assert table.ex[0] == approx(estimate.est @ np.arange(5, 70, 10))
    assert table.ex_lb.isna()[0] == (method == "alk")
    printed = run("demography", "lifetable", "a.json", "--wide", "--json").stdout
    from_file = pd.DataFrame(json.load(io.StringIO(printed))["rows"])
    pd.testing.assert_frame_equal(from_file.iloc[:, 1:].astype(float), table.iloc[:, 1:], rtol=1e-6)


def test_an_estimate_that_is_no_distribution_is_refused():
    with pytest.raises(pccdsl.DataError, match="no distribution"):
        demography.lifetable(pd.DataFrame({"est": [0.7, -0.1, 0.4]}), "20 30 40 50")


def test_ranges_with_many_different_ends_need_no_category_for_each(monkeypatch):
    random = np.random.default_rng(0)
    ages, margins = random.uniform(0, 70, 60), random.uniform(1, 8, 60)
    graves = {"low": np.maximum(0, ages - margins).round(2), "high": (ages + margins).round(2)}
    tables = []
    for most in (200, 20):
        monkeypatch.setattr(_range_models, "_MOST_CELLS_FOR_RANGES", most)
        with quiet():
            tables.append(
                pccdsl.demography.cemetery(graves, from_="low", to="high", upper="excluded", method="gompertz")
            )
    assert ["evidence(f)" in table.attrs["model"] for table in tables] == [False, True]
    assert list(tables[1].ex[:15]) == approx(list(tables[0].ex[:15]), abs=0.02)


def test_too_many_classes():
    with pytest.raises(pccdsl.DataError, match="the ages make 10,001 classes"):
        pccdsl.demography.cemetery({"age": ["0-5", "20-40"] * 5}, ages="0(0.01)100")


@pytest.mark.parametrize("method", ["smooth", "gompertz"])
def test_the_table_ends_with_the_ranges_and_leaves_their_last_years_open(method, tmp_path):
    counts = {"age": ["20-29", "20-39", "30-49", "40-59", "50-59", "60-79"], "n": [40, 90, 60, 50, 9, 12]}
    with quiet():
        table = demography.cemetery(counts, count="n", method=method, save=tmp_path / "fit.json").set_index("x")
        long = demography.lifetable(tmp_path / "fit.json")
    assert (table.index[-1], table.Dx.sum()) == ("75-79", approx(261))
    assert table.loc[["60-64", "70-74"], ["ex_lb", "ex_ub"]].to_numpy().tolist() == [[0, 20], [0, 10]]
    assert table.lx_lb["60-64"] > 0 == table.lx_lb["65-69"]
    assert long.lb[long.label == "70 to <75"].isna().all()


def test_hallstatt_says_nothing_of_life_expectancy_at_70():
    with quiet():
        table = demography.cemetery(shared_file("data/cemeteries/hallstatt.csv"), from_="from", to="to", count="count")
    assert table.set_index("x").loc["70-74":, ["ex_lb", "ex_ub"]].to_numpy().tolist() == [[0, 10], [0, 5]]


@pytest.mark.parametrize("method", ["gompertz", "smooth"])
def test_a_hazard_ratio_from_ranges(method):
    random = np.random.default_rng(3)
    lesion = random.choice(["no", "yes", "?"], 400, p=[0.5, 0.45, 0.05])
    ages = 20 + np.log1p(random.exponential(size=400) * 0.06 / (0.01 * 2.0 ** (lesion == "yes"))) / 0.06
    low = np.minimum(10 * (ages // 10), 70).astype(int)
    graves = pd.DataFrame({"age": [f"{x}-{x + 10}" if x < 70 else "70+" for x in low], "lesion": lesion})
    with quiet():
        table = demography.cemetery(graves, method=method, covariates="lesion")
    (ratio,) = (
        row for row in table.attrs["coefficients"]["rows"] if row["label"] == "hazard ratio, lesion yes against no"
    )
    start, has_lesion = low[lesion != "?"] - 20, lesion[lesion != "?"] == "yes"

    def loss(values):
        level, slope = np.exp(values[0] + values[2] * has_lesion), np.exp(values[1])
        before, after = (np.exp(-level * np.expm1(slope * t) / slope) for t in (start, start + 10))
        return -np.log(before - after * (start < 50)).sum()

    best = optimize.minimize(loss, [-4.5, -3, 0.5], method="Nelder-Mead", tol=1e-8).x
    assert ratio["est"] == approx(np.exp(best[2]), rel=1e-4 if method == "gompertz" else 0.03)
    assert table.attrs["people"] == len(start)


def test_growth_and_the_checks_of_representativity_by_hand():
    counts = {"age": ["0-5", "5-10", "10-15", "15-20", "20-40"], "n": [30, 12, 5, 3, 50]}
    table = demography.cemetery(counts, count="n", method="spread", ages="0(5)20", growth=0.01)
    cohort = np.array(counts["n"]) * np.exp(0.01 * np.array([2.5, 7.5, 12.5, 17.5, 30]))
    assert (list(table.Dx), list(table.dx)) == (approx(counts["n"]), approx(1000 * cohort / cohort.sum()))
    checks = pd.DataFrame(table.attrs["representativity"]["rows"])
    assert list(checks.value) == approx([0.3, 5 / 58, 12 / 5, 17 / 50])
    assert list(checks.holds) == [True, False, True, True]


def test_many_sites():
    graves = {"age": ["20-30", "30-40"] * 68, "site": np.repeat(np.arange(68), 2)}
    assert demography.cemetery(graves, by="site", method="spread").group.nunique() == 68
