"""pccdsl: a compiler for likelihood models of categories, counts and measurements, which may be coarsened."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pccdsl import _shipping
from pccdsl._errors import Caution, DataError, Error, ModelError

if TYPE_CHECKING:
    from pccdsl import age, demography
    from pccdsl._api.fit import Fit, compare
    from pccdsl._api.model import Model, compile, load
    from pccdsl._api.reading import read
    from pccdsl._lower.external import external
    from pccdsl._results.pooling import pool

    __version__: str

__all__ = [
    "Caution",
    "DataError",
    "Error",
    "Fit",
    "Model",
    "ModelError",
    "age",
    "compare",
    "compile",
    "demography",
    "external",
    "load",
    "pool",
    "read",
]

# Imported on first use, so that `pccdsl --help` needs neither SymPy nor pandas nor JAX.
_HOMES = {
    "Fit": "_api.fit",
    "Model": "_api.model",
    "compare": "_api.fit",
    "compile": "_api.model",
    "external": "_lower.external",
    "load": "_api.model",
    "pool": "_results.pooling",
    "read": "_api.reading",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"pccdsl.{_HOMES[name]}"), name)
    if name in ("age", "demography", "sklearn"):
        return importlib.import_module(f"pccdsl.{name}")
    if name == "__version__":
        return _shipping.version()
    raise AttributeError(f"module 'pccdsl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
