"""A rule of integration that pccdsl does not have, in one file: a plain grid over one effect.

It knows no family, and every family fits under it. docs/architecture.md walks through it. The data are simulated.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from cases import CASES
from pytest import approx
from support import fit

from pccdsl._likelihood.integrators import choice
from pccdsl._likelihood.integrators.integrator import EffectsRule, RuleError
from pccdsl._likelihood.integrators.quadrature import GroupedLikelihood


class GridLikelihood(GroupedLikelihood):
    """The trapezoidal rule on the same `nodes` for all groups. The base class differentiates any weighted sum."""

    def terms(self, coefficients):
        grid, step = np.linspace(-7, 7, self.nodes, retstep=True)
        effects = np.tile(grid[:, None, None], (1, len(self.weights), 1))
        return effects, self.log_joint(coefficients, effects) + math.log(step / math.sqrt(2 * math.pi))


@dataclass(frozen=True)
class Grid(EffectsRule):
    nodes: int

    @property
    def points(self):
        return self.nodes

    def likelihood(self, by_row, grouping, weights, repeats):
        return GridLikelihood(by_row, grouping, weights, self.nodes, repeats)

    def error(self, likelihood, scaled):
        finer = Grid(2 * self.nodes).likelihood(
            likelihood.by_row, likelihood.grouping, likelihood.weights, likelihood.row_repeats
        )
        return RuleError(float(likelihood.weights @ (finer.values(scaled) - likelihood.values(scaled))))

    def statement(self, error):
        return f"On a grid of {self.nodes} points."

    def refined(self, error_of, size):
        return self if abs(error_of(self).loglik) < 1e-6 else Grid(2 * self.nodes - 1).refined(error_of, size)


@pytest.mark.parametrize("case", [case for case in CASES if case.has_effect], ids=str)
def test_every_family_fits_under_it_as_under_quadrature(case, monkeypatch):
    data = case.data(44, 4)
    usual = fit(case.text(), data, vce="robust")
    monkeypatch.setattr(choice, "rule_for", lambda model: Grid(15))
    result = fit(case.text(), data, vce="robust")
    assert any(f"44 groups of g. On a grid of {nodes} points." in str(result.summary()) for nodes in (29, 57))
    assert result.llf == approx(case.logliks(result.params, data).sum(), abs=1e-5)
    assert list(result.params) == approx(list(usual.params), abs=1e-4)
    assert list(result.bse) == approx(list(usual.bse), rel=1e-3)
    assert list(result.effects().est) == approx(list(usual.effects().est), abs=1e-3)


def test_a_rule_that_stays_too_coarse_gets_a_diagnostic(monkeypatch):
    monkeypatch.setattr(choice, "rule_for", lambda model: Grid(9))
    monkeypatch.setattr(Grid, "refined", EffectsRule.refined)
    with pytest.warns(UserWarning, match="integration: The log-likelihood may be off by"):
        fit(CASES[1].text(), CASES[1].data(44, 4))
