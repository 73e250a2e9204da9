"""Adults, whose traits are weak, and the ends of a reference's ages. The data are simulated, but for Spitalfields."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import quiet, shared_file

import pccdsl
from pccdsl import age
from pccdsl.age._calibration import Likelihoods, calibrated
from pccdsl.age._posterior import AgeGrid, AgePrior

WEAK = "ordinal(A B C, params(s:, positive) mean(ln(age)) sd({s}))"
FIRST, LAST = "A=0 B=0 C=0", "A=3 B=3 C=3"


def adults(rows, seed):
    random = np.random.default_rng(seed)
    ages = random.uniform(17, 95, rows)
    stages = np.searchsorted(
        np.log([24, 40, 70]), np.log(ages) + np.array([[0.35], [0.15], [0.15]]) * random.normal(size=(3, rows))
    )
    return pd.DataFrame(dict(zip("ABC", stages, strict=True))).assign(age=ages)


@pytest.fixture(scope="module")
def built():
    with quiet():
        return age.build(adults(150, 0), model=WEAK)


def estimate(reference, case, **options):
    with quiet():
        return age.estimate(reference, case, **options).iloc[0]


def test_a_right_model_on_few_people_gets_no_calibration(built):
    with quiet():
        bare, table = pccdsl.compile(WEAK).fit(adults(150, 0)), age.estimate(built, FIRST)
    assert table.ub[0] == approx(estimate(bare, FIRST).ub, rel=1e-6)
    assert "support no change" in " ".join(table.attrs["notes"])


def test_no_calibration_removes_a_flag(built):
    stored = built.attachments["age"]
    wide = {**stored["calibration"], "widenings": [3.0], "tails": 1.0, "surprise": 1e-9}
    widened = built.attach("age", {**stored, "calibration": wide})
    assert estimate(widened, FIRST).ub > 2 * estimate(built, FIRST).ub
    for case, status in ((FIRST, "open-ended"), ("A=1 B=3 C=0", "no estimate")):
        assert [estimate(widened, case, plain=plain).status for plain in (True, False)] == [status] * 2


def test_the_report_says_what_over_18_rests_on(built, tmp_path):
    estimate(built, FIRST, older_than=18, report=tmp_path / "young.html")
    estimate(built, LAST, older_than=18, report=tmp_path / "old.html")
    said = [
        "rests on where the reference begins" in (tmp_path / f"{name}.html").read_text() for name in ("young", "old")
    ]
    assert said == [True, False]


def test_a_prior_that_goes_on_beyond_the_reference(built):
    row = estimate(built, LAST, prior=stats.gompertz(0.3, loc=17, scale=60))
    assert (row.status, 100 < row.ub < 120) == ("open-ended", True)


def test_evidence_has_the_status_of_the_estimate(built):
    cases = {"A": [0, 1, 1, None], "B": [0, 2, 3, None], "C": [0, 2, 0, None], "status": ["low", "low", "high", "low"]}
    with quiet():
        evidence, estimates = age.evidence(built, cases, "17 30 50", close=95), age.estimate(built, cases)
    assert list(evidence.age_status) == list(estimates.status) == ["open-ended", "ok", "no estimate", "no traits"]
    assert list(evidence.status) == cases["status"]


def test_one_age_beyond_the_prior_does_not_spoil_the_score(built):
    others = adults(30, 1).query("20 < age < 90").reset_index(drop=True)
    with quiet():
        within = age.evaluate(built, others)
    with pytest.warns(UserWarning, match=r"rules out the true age of 1 case .*aged 104"):
        table = age.evaluate(built, pd.concat([others, others.head(1).assign(age=104)], ignore_index=True))
    assert (table.tmnlp[0], table.n[0]) == (approx(within.tmnlp[0]), len(others) + 1)


def test_the_youngest_of_spitalfields():
    with quiet():
        built = age.build(shared_file("data/spitalfields.csv"), shared_file("data/spitalfields_var_info.csv"))
    row = estimate(built, "TO=1 ST=1 MI=1 MA=1 AP=1")
    assert (row.status, row["mean"] < 26, row.ub < 45) == ("open-ended", True, True)


@pytest.mark.parametrize(("people", "is_widened"), [(250, False), (700, True)])
def test_a_slight_lack_of_coverage_is_made_up_on_a_large_reference_only(people, is_widened):
    """Each likelihood is normal, with an sd that is 5% too small: too little for a test to show."""
    grid = AgeGrid(AgePrior("uniform", np.ones_like, 0, 100), 1024)
    errors = 1.05 * stats.norm.ppf((np.arange(people) + 0.5) / people)
    centres = np.random.default_rng(0).uniform(30, 70, people)
    likelihoods = Likelihoods(grid, ((grid.ages - centres[:, None]) / 3) ** 2, errors**2)
    found = calibrated(likelihoods, centres + 3 * errors)
    assert found.widenings == approx([1.05 if is_widened else 1] * len(found.ages), abs=0.01)
    assert not found.shows_misfit


@pytest.mark.parametrize("odd", [1, 4])
def test_one_odd_person_does_not_calibrate_a_small_reference(odd):
    grid = AgeGrid(AgePrior("uniform", np.ones_like, 0, 100), 1024)
    errors = np.append(stats.norm.ppf((np.arange(150) + 0.5) / 150), [6.0] * odd)
    centres = np.random.default_rng(0).uniform(30, 70, len(errors))
    likelihoods = Likelihoods(grid, ((grid.ages - centres[:, None]) / 3) ** 2, errors**2)
    assert calibrated(likelihoods, centres + 3 * errors).changes_estimates == (odd > 1)


def test_a_reference_that_covers_too_few_says_so(built):
    stored = built.attachments["age"]
    poor = built.attach("age", {**stored, "rates": [row | {"coverage": 0.88} for row in stored["rates"]]})
    with quiet():
        said = ["covered only 88%" in " ".join(age.estimate(each, FIRST).attrs["notes"]) for each in (built, poor)]
    assert said == [False, True]


def test_a_prior_that_overrules_the_traits_makes_a_case_doubtful(built):
    found = estimate(built, "A=1 B=1 C=1", prior=stats.norm(75, 3))
    assert (found.status, "overrules the traits" in found.warning) == ("doubtful", True)
    assert estimate(built, "A=1 B=1 C=1", prior=stats.norm(35, 3)).status == "ok"
