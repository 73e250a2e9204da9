"""The tolerances by which the stages of the search decide, in one record.

Log-likelihoods are on the optimiser's scale, on which an observation has the mean weight 1. Constants that only tune
one algorithm, such as the rules of Newton's trust region, stand beside that algorithm.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tolerances:
    same_maximum: float = 1e-3
    """Two climbs that end within this have found one maximum. It is also the last digit that a warning shows."""
    as_high: float = 1e-6
    """A change of the log-likelihood below this may be the error of quadrature, and so counts as none."""
    runaway: float = 100
    """A lead over every maximum that marks an unbounded likelihood, as when a component collapses onto one row."""
    rival_in_a_pilot: float = 30
    """How far below the best a pilot sample's maximum may be, and still be the highest in all the data."""
    rough_gain: float = 1.0
    """A rough climb ends when a round gains less. Models that differ by so little are not told apart by a screening."""
    rough_gap: float = 3.0
    """Only if two rough climbs end this far apart, a few times `rough_gain`, have they found different maxima."""
    gain_near_a_maximum: float = 10
    """Once a round of cheap steps gains less, an exact Hessian is worth its cost."""
    gain_under_a_stale_plan: float = 0.5
    """A round that gains more has moved over a standard error, so that its points had better be planned anew."""
    coarse_noise: float = 1e-3
    """Under a coarse plan or a cheaper rule, a smaller gain is as likely to be integration error."""
    fine_noise: float = 1e-8
    """Under the final plan, secant steps go on until their gain is this small, which is 1e-4 of a standard error."""
    final_gain: float = 1e-9
    """Secant steps on the fit's own rule go this far, so that the one costly Hessian is taken at the maximum."""
    negligible_step: float = 1e-9
    """A last step, times the standard error, that cannot change a printed digit of that standard error."""
    simulated_shift: float = 0.1
    """Points are added until simulation moves no estimate by more, in standard errors. That adds 1% to a variance."""
    simulated_loglik: float = 0.01
    """They are also added until the log-likelihood is this good, for each simulated dimension beyond three."""
    simulated_change: float = 0.03
    """A share by which simulation may change a standard error before the fit mentions it."""
    harmful_multiple: float = 3
    """A shift or a change that is so many times the tolerated one gets a diagnostic."""
    formula_error: float = 3e-8
    """Nodes are added if the integrals in formulas err by more in a row, on average. Smooth ones err by about 1e-12."""
    harmful_formula_error: float = 1e-6
    """If that much remains, the log-likelihood of a thousand rows may be wrong in its third decimal."""
    refinements: int = 4
    """How often a rule may be refined, or a boundary be left, with a new climb after each. Two is the most usual."""


TOLERANCES = Tolerances()
