"""The manual's examples run, and it names everything that is public."""

import re
import runpy

import numpy as np
import pytest
import typer
from manual_pages import BLOCK, Page, says_the_same
from support import EXAMPLES, ROOT, fit, quiet

import pccdsl
from pccdsl._cli.app import app
from pccdsl._expand.functions import FUNCTIONS

PAGES = {
    path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}
GALLERY = dict(re.findall(r"## ([^\n]*)\n.*?```pcc\n(.*?)```", PAGES["gallery.md"], re.DOTALL))
SIMULATED_FROM = {
    "Ordered logit with a random clinic": [-1, 0.3, 1.7, 0.8, 0.6, 0.7],
    "Zero-inflated counts": [0.3, 0.8, 0.3],
    "Choice among alternatives": [1, 0.5, -0.6],
    "Survival with late entry": [0.4, -0.3, 1.5, 1.5],
    "Tests without a gold standard": [1, -0.5, 0.1, 0.9, 0.2, 0.8, 0.05, 0.7],
    "Occupancy": [0.7, 0.2, 1, 0.4],
    "Competing risks": [0.5, np.log(6), 1.5, np.log(12)],
    "A marker and survival": [0.8, 1, 0.3, 5, 0.6, -0.6, -2.5],
    "Tobit": [20, 15, 10, 0, np.log(25)],
    "Overdispersed counts with exposure": [0.4, -0.5, 0.5],
    "Dose and response": [0.1, 3, 2],
    "Mixture of two normals": [0.35, 20, 31, 2, 3.5],
    "Nonlinear regression": [200, 2.5, 10],
    "A covariate known only by probabilities": [425, 35, 20],
}
"""The coefficients in examples/simulate_gallery.py, for the models that made its columns."""
assert SIMULATED_FROM.keys() <= GALLERY.keys()


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if BLOCK.search(text) and name != "gallery.md"])
def test_examples_run(page, run, request):
    run("examples", ".")
    Page(ROOT / page if page == "README.md" else ROOT / "docs" / page, run, request.config.option.update_manual).check()


def test_an_output_that_differs_is_noticed():
    real = "label   est\nmean  30.61148\nA note.\n"
    assert says_the_same("label   est\nmean  30.61149\n...\n", real)
    for shown in ("label   est\nmean  30.61248\n...\n", "label   est\nmode  30.61148\n...\n", "label   est\n"):
        assert not says_the_same(shown, real)


@pytest.mark.parametrize("name", GALLERY)
def test_gallery_model_fits_without_a_doubt(name):
    result = fit(GALLERY[name], EXAMPLES / "gallery_simulated.csv")
    assert result.converged
    assert result.bse.isna().sum() == GALLERY[name].count("fixed(")
    if name in SIMULATED_FROM:
        assert list((result.params - SIMULATED_FROM[name]) / result.bse) == pytest.approx([0] * len(result.bse), abs=3)
        # Models of 150 groups have less information than those of 600 rows.
        precision = 0.35 if re.search(r": (site|patient)\)", GALLERY[name]) else 0.2
        assert (result.bse < precision * np.maximum(1, np.abs(SIMULATED_FROM[name]))).all()


@pytest.mark.parametrize(
    ("script", "shown"),
    [
        ("loisy.py", "0.382"),
        ("maubuisson.py", "register"),
        ("neural_ordinal.py", "Loss on new rows: 1.15. With the true predictor: 1.14."),
        ("ode_model.py", "Equal to the closed form: True"),
        ("simulation_study.py", "Mean slope 0.82, coverage 95%"),
    ],
)
def test_example_scripts(script, shown, capsys):
    with quiet():
        runpy.run_path(str(EXAMPLES / script))
    assert shown in capsys.readouterr().out


def test_the_models_beside_r_calls_have_r_s_log_likelihoods():
    models = re.findall(r"^\| `[\w.]+\(.*~.*\)` \| `(.*)` \|$", PAGES["from-r.md"].replace("\\|", "|"), re.MULTILINE)
    in_r = [-370.272771, -1039.4527, -1064.26393, -962.321075, -2825.89378, -2823.874595]
    in_r += [-769.669583, -776.602757, -1118.75351, -868.548356, -366.460213]
    assert [fit(model, EXAMPLES / "gallery_simulated.csv").llf for model in models] == pytest.approx(in_r, abs=1e-4)


def test_the_citation_has_the_package_s_version():
    assert f"\nversion: {pccdsl.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_the_manual_lists_exactly_the_functions():
    listed = PAGES["language.md"].partition("### Functions")[2].partition("Any argument")[0]
    assert set(re.findall(r"`(\w+)[^`]*`", listed)) == set(filter(str.isidentifier, FUNCTIONS))


def test_every_public_name_is_in_the_manual():
    for page, names in (
        ("python.md", [*dir(pccdsl), *dir(pccdsl.Model), *dir(pccdsl.Fit)]),
        ("age.md", pccdsl.age.__all__),
        ("demography.md", pccdsl.demography.__all__),
    ):
        assert not [name for name in names if name[0] != "_" and not re.search(rf"[`.]{name}\b", PAGES[page])]


def test_every_command_has_an_example_and_a_line_in_the_manual():
    top = typer.main.get_command(app).commands
    for name, command in [
        *top.items(),
        *((f"{group} {name}", each) for group in ("age", "demography") for name, each in top[group].commands.items()),
    ]:
        assert f"Example: pccdsl {name}" in command.help
        assert f"`{name}" in PAGES["command-line.md"]
