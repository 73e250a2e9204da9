"""The account of a fit: its heading, its coefficients and its reports."""

from __future__ import annotations

from collections.abc import Sequence

from pccdsl._report.page import Summary
from pccdsl._report.presentation import Presentation
from pccdsl._report.text import Section, number, section_of
from pccdsl._results.checks.hypotheses import first_equation_test
from pccdsl._results.fitted import Fitted
from pccdsl._results.saved import Report, coefficient_table
from pccdsl._results.smooths import smooth_table, spline_positions
from pccdsl._syntax.parser import SMOOTH


def summarise(presentation: Presentation, reports: Sequence[Report]) -> Summary:
    fitted = presentation.fitted
    estimates, vce = fitted.estimates, fitted.estimates.vce
    errors = f"bootstrap, {vce.reps} draws, seed {vce.seed}" if vce.kind == "bootstrap" else vce.kind
    errors += f", {estimates.clusters} clusters in {vce.cluster}" if vce.cluster else ""
    facts = [
        ("Observations", f"{estimates.nobs:,}"),
        (
            "Log-pseudolikelihood" if fitted.has_sampling_weights else "Log-likelihood",
            f"{estimates.loglik:.{6 if abs(estimates.loglik) < 100 else 5}f}",
        ),
        ("Converged", "yes" if estimates.converged else "NO"),
        ("Standard errors", errors),
        *fitted.model.expansion.facts,
    ]
    knots = {call: at for call, at in fitted.model.design.computed.knots.items() if not call.startswith(SMOOTH)}
    facts += [("Knots", f"{call}: {' '.join(f'{knot:.7g}' for knot in at)}") for call, at in knots.items() if at]
    if test := first_equation_test(fitted):
        facts.append((f"Wald chi2({test['df']})", f"{test['statistic']:.2f}, p = {test['pvalue']:.4f}"))
    sections = [
        _coefficients(fitted),
        *_smooths(fitted),
        *presentation.sections(),
        *(section_of(report.table, report.command) for report in reports),
    ]
    cautions = [(diagnostic.kind, diagnostic.message) for diagnostic in estimates.diagnostics] + [
        ("warning", message) for message in estimates.warnings
    ]
    return Summary(facts, sections, cautions)


def _smooths(fitted: Fitted) -> list[Section]:
    rows = [[row.smooth, f"{row.edf:.2f}", str(row.size)] for row in smooth_table(fitted).itertuples()]
    note = "edf: effective degrees of freedom. The log-likelihood has the smooths integrated out."
    return [Section("", ["smooth", "edf", "out of"], rows, 1, [note])] if rows else []


def _coefficients(fitted: Fitted) -> Section:
    percent = f"{fitted.model.expansion.spec.level:g}%"
    owners = [block.parameter.owner for block in fitted.model.coefficients.blocks for _ in range(block.positions.size)]
    rows, hidden = [], spline_positions(fitted)
    for position, row in enumerate(coefficient_table(fitted).itertuples()):
        if any(owners) and (position == 0 or owners[position] != owners[position - 1]):
            rows.append([f"[{owners[position] or ('correlation' if position else 'shared')}]"])
        if position in hidden and position not in fitted.estimates.status:
            continue
        if status := fitted.estimates.status.get(position):
            rows.append([row.name, number(fitted.as_shown(position)), f"({status})", "", "", "", ""])
        else:
            rows.append(
                [
                    row.name,
                    number(row.est),
                    number(row.se),
                    f"{row.z:.2f}",
                    f"{row.p:.3f}",
                    number(row.lb),
                    number(row.ub),
                ]
            )
    return Section(
        "",
        ["coefficient", "est", "se", "z", "p", f"lb {percent}", f"ub {percent}"],
        rows,
        1,
        list(fitted.estimates.notes),
    )
