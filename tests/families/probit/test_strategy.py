import numpy as np
import pytest
from pytest import approx
from support import TRAITS, doubtful_fit, fit, probit_data, quiet, shared_file

DATA = probit_data(300, 0)


@pytest.mark.parametrize(
    ("block", "nobs", "loglik", "first"),
    [
        (0, 1043, -443.6649, 1.3301),
        (1, 1039, -431.4820, 0.4652),
        (2, 920, -323.2296, 0.5359),
        (3, 856, -338.5289, 0.2655),
        ("FDL", 606, -2344.4819, 0.6120),
        ("RDL", 566, -1879.5116, 0.5882),
    ],
)
def test_single_traits_as_in_yada(block, nobs, loglik, first):
    text = shared_file("models/six_traits.pcc").read_text()
    blocks = (
        text.replace("\ncontinuous(", "\n@continuous(")
        .replace("\nordinal(", "\n@ordinal(")
        .replace("\ncorr(", "\n@")
        .split("@")[1:]
    )
    result = doubtful_fit(
        blocks[block] if isinstance(block, int) else blocks[4].replace("FDL RDL", block),
        shared_file("data/svad_us.csv"),
    )
    assert (result.nobs, result.converged) == (nobs, True)
    assert (result.llf, result.params.iloc[0]) == approx((loglik, first), abs=1e-3)


def test_six_traits():
    result = doubtful_fit(shared_file("models/six_traits.pcc"), shared_file("data/svad_us.csv"))
    assert result.llf == approx(-5293.83, abs=0.05)
    assert list(result.params[-8:]) == approx([0.380, 0.887, 0.163, 0.203, 0.338, 0.019, 0.347, 0.109], abs=0.002)
    assert result.bse.notna().all()


@pytest.mark.parametrize("case", ["old", "rare", "flat", "beyond logarithmic"])
def test_awkward_traits_reach_at_least_the_logarithmic_form(case):
    random = np.random.default_rng(2)
    x = random.uniform(15, 100, 400)
    latent = {"old": x / 12, "rare": x / 12, "flat": x / 500 + 4, "beyond logarithmic": 8 - 150 / x}[
        case
    ] + random.normal(size=400)
    stages = np.searchsorted(np.sort(latent)[[100, 200, 202, 300]] if case == "rare" else [3, 4.5, 6], latent)
    with quiet():
        result = fit(
            "ordinal(A, params(b:, positive | s:, positive | h:, positive) mean(x^{b}) sd({s}*(1 + {h}*x)))",
            {"x": x, "A": stages},
        )
        simpler = fit("ordinal(A, params(s:, positive) mean(ln(x)) sd({s}))", {"x": x, "A": stages})
    assert result.converged
    assert result.llf > simpler.llf - 1e-3
    assert result.bse.notna().all() or result.diagnostics


def test_frequency_weights_and_robust_errors():
    text, data = (
        TRAITS.replace("A B C", "A") + " corr(full) vce(robust)",
        DATA.dropna().assign(n=lambda d: 1 + d.index % 3),
    )
    weighted, repeated = fit(f"pccfit [fw=n], {text}", data), fit(text, data.loc[data.index.repeat(data.n)])
    assert list(weighted.bse) == approx(list(repeated.bse), rel=1e-6)
