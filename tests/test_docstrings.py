"""Every public name is documented in full, and its example gives the output that it shows."""

import doctest
import inspect
import re
import shutil
import sys
import warnings

import pytest
from support import EXAMPLES, ROOT

import pccdsl
from pccdsl._api.batch import Batch
from pccdsl._api.bound import Bound
from pccdsl._api.given import Given
from pccdsl._api.posterior import Posterior
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._report.page import Summary
from pccdsl._results.checks.goodness import GoodnessOfFit
from pccdsl.age._selection import Selected

RESULT_CLASSES = (Batch, Bound, Diagnostic, Given, GoodnessOfFit, Posterior, Selected, Summary)
"""Users get these from public functions, and never import them."""
TOP_LEVEL = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (pccdsl, pccdsl.age, pccdsl.demography, pccdsl.sklearn)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
} | {kind.__name__: kind for kind in RESULT_CLASSES}
MEMBERS = {
    f"{owner}.{name}": member.fget if isinstance(member, property) else member
    for owner, kind in TOP_LEVEL.items()
    if inspect.isclass(kind)
    for name, member in inspect.getmembers(kind, lambda each: inspect.isfunction(each) or isinstance(each, property))
    if not name.startswith("_") and getattr(member, "fget", member).__module__.startswith("pccdsl")
}
PUBLIC = TOP_LEVEL | MEMBERS
FUNCTIONS = {name: each for name, each in PUBLIC.items() if inspect.isfunction(each)}


def section(documented, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(documented), re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_results_are_documented_and_typed(name):
    function = FUNCTIONS[name]
    arguments = [argument for argument in inspect.signature(function).parameters if argument != "self"]
    headings = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?$", section(function, "Parameters"), re.MULTILINE)
    assert ", ".join(headings) == ", ".join(arguments)
    owner = TOP_LEVEL.get(name.rpartition(".")[0])
    is_property = isinstance(getattr(owner, function.__name__, None), property)
    assert bool(section(function, "Returns")) == (not is_property and function.__annotations__["return"] != "None")
    # Attachments are whatever the user stored.
    assert name == "pccdsl.Fit.attachments" or "Any" not in str(function.__annotations__)


def test_ruff_sees_every_public_docstring():
    """make lint takes the modules that have an __all__, and Ruff the names in it."""
    for function in FUNCTIONS.values():
        assert function.__qualname__.partition(".")[0] in sys.modules[function.__module__].__all__


def test_the_reference_has_every_public_name():
    pages = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "docs" / "reference").glob("*.rst"))
    listed = re.findall(r"auto\w+:: ([\w.]+)", pages)
    assert {name.rpartition(".")[2] if "._" in name else name for name in listed} == set(TOP_LEVEL)


# A posterior is costly, so its members go on from the example of their class.
@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.startswith("Posterior.")])
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "examples"))
    names = [each for each in PUBLIC if each.startswith(name)] if name == "Posterior" else [name]
    examples = [section(PUBLIC[each], "Examples") for each in names]
    assert all(">>>" in example for example in examples)
    text, report = "\n\n".join(examples), []
    test = doctest.DocTestParser().get_doctest(text, {"pccdsl": pccdsl}, name, name, 0)
    with warnings.catch_warnings():
        if "diagnostics[" in text or "in fit.diagnostics" in text:
            warnings.simplefilter("ignore", pccdsl.Caution)
        runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
        assert not runner.run(test, out=report.append).failed, "".join(report)
