"""What docs/architecture.md says of the package's structure, beyond what import-linter holds."""

import ast
import graphlib

from support import ROOT

TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in (ROOT / "pccdsl").rglob("*.py")
}


def imported_by(module):
    """All of the package's modules that it names, also within functions and for type checkers."""
    return {
        f"{node.module}.{alias.name}" if f"{node.module}.{alias.name}" in TREES else node.module
        for node in ast.walk(TREES[module])
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pccdsl.")
        for alias in node.names
    }


def test_no_modules_import_each_other_but_model_and_fit():
    graph = {module: imported_by(module) - {module} for module in TREES}
    graph["pccdsl._api.model"].remove("pccdsl._api.fit")
    graphlib.TopologicalSorter(graph).prepare()


def test_only_the_integrators_own_folder_names_a_particular_rule():
    folder = "pccdsl._likelihood.integrators."
    # The sum over classes is exact and is part of the model, so it is no rule that another could replace.
    general = {folder + name for name in ("choice", "classes", "conditioned", "integrated", "integrator", "jax_form")}
    outsiders = [module for module in TREES if not module.startswith(folder)]
    assert {name for module in outsiders for name in imported_by(module) if name.startswith(folder)} == general
