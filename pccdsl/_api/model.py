"""`compile`, `load` and the Model. JAX is imported only once data are fitted."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from pccdsl import _limits
from pccdsl._api.compiled import Compiled
from pccdsl._data.encoding import decode, read_bytes
from pccdsl._errors import DataError, ModelError, caution, recorded
from pccdsl._expand.expander import Expander
from pccdsl._expand.printing import latex_text
from pccdsl._expand.symbols import Symbols
from pccdsl._report.listing import as_latex_block

if TYPE_CHECKING:
    import pandas as pd

    from pccdsl._api.bound import Bound
    from pccdsl._api.fit import Fit

Functions = Mapping[str, Callable[..., Any]]
_MOST_FORMULAS_IN_A_NOTEBOOK = 40


class Model:
    """A checked model. Make one with `pccdsl.compile`."""

    __module__ = "pccdsl"

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled

    def __repr__(self) -> str:
        return f"pccdsl.compile({self.text!r})"

    def _repr_latex_(self) -> str | None:
        """For a notebook. A model too long to be read as mathematics shows as its text."""
        with recorded(held_back=True) as left_to_the_data:
            expansion = self._compiled.expansion_for(None)
        if len(expansion.formulas) > _MOST_FORMULAS_IN_A_NOTEBOOK:
            return None
        notes = [rf"$$\text{{{latex_text(note)}}}$$" for note in (expansion.meaning, *left_to_the_data)]
        return "\n".join([f"$${as_latex_block(expansion)}$$", *notes])

    @property
    def text(self) -> str:
        """The model as it was written."""
        return self._compiled.spec.source.original

    def expand(self, data: Any = None) -> dict[Any, Any]:
        """Each category's SymPy expression, by k; for a mixed probit, `mean` and `sd` by response.

        Args:
            data: Needed where they decide the base outcome, levels or stages.
        """
        return dict(self._compiled.expansion_for(data).by_key)

    def to_latex(self, data: Any = None) -> str:
        """The expanded model as an `aligned` block, for use in a mathematics environment.

        Args:
            data: Needed where they decide the base outcome, levels or stages.
        """
        return as_latex_block(self._compiled.expansion_for(data))

    def to_jax(self, data: Any = None) -> str:
        """The source of a module that needs only JAX.

        Args:
            data: Needed where they decide the base outcome, levels or stages.
        """
        from pccdsl._report.module import as_module

        return as_module(self._compiled.settled_for(data), self._compiled.functions)

    def fit(
        self,
        data: Any,
        *,
        vce: str | None = None,
        cluster: str | None = None,
        init: Any = None,
        progress: bool = False,
        executor: Any = None,
    ) -> Fit:
        """Maximise the likelihood.

        Args:
            data: A DataFrame, a mapping of arrays, a file, or a folder of Parquet files, which is read in pieces.
            vce: The kind of standard errors, written as inside vce().
            cluster: The column that names each row's cluster.
            init: Starting values, by the coefficients' names.
            progress: Whether to show a progress bar.
            executor: Runs a bootstrap's draws: any `concurrent.futures` executor, or a Dask client. With the
                client, the rows of a Dask DataFrame or of a folder stay on its workers.
        """
        from pccdsl._api.fitting import asked_vce, fit_model

        return fit_model(self._compiled, data, asked_vce(self._compiled, vce, cluster), init, progress, executor)

    def screen(self, data: Any, *, init: Any = None) -> pd.Series:
        """`llf`, `rank`, `nobs`, `aic` and `bic` from a rough fit, for choosing among many costly models.

        Nothing is checked, and `llf` may fall short of the maximum by a unit or two. Fit the model that is chosen.

        Args:
            data: As for `fit`.
            init: As for `fit`.
        """
        from pccdsl._api.fitting import screen

        return screen(self._compiled, data, init)

    def bind(self, data: Any) -> Bound:
        """The log-likelihood on these data, as pure JAX functions.

        Args:
            data: As for `fit`.
        """
        from pccdsl._api.bound import Bound

        return Bound(self._compiled.problem(data), self._compiled.family.parts.strategy())


def compile(text: str | os.PathLike[str], functions: Functions | None = None) -> Model:
    """Check a model.

    Args:
        text: The model, or the `pathlib.Path` of a file that holds it.
        functions: Your own JAX functions, by the names that the model calls them.
    """
    name = ""
    if isinstance(text, os.PathLike):
        name = os.fspath(text)
        try:
            text = decode(read_bytes(name, 4 * _limits.TEXT_BYTES + 8), name)
        except DataError as error:
            raise ModelError(str(error)) from None
    elif not isinstance(text, str):
        raise ModelError(f"a model is a str or a pathlib.Path, not {type(text).__name__}")
    elif re.fullmatch(r"[^(\n]{1,500}\.(pcc|do|txt|log)", text):
        raise ModelError(f"a str is the model's own text; to read a file, pass pathlib.Path({text!r})")
    compiled = Compiled(text, name, functions or {})
    of_condition = Expander(Symbols(), functions=compiled.functions)
    if compiled.spec.condition is not None:
        of_condition.expand(compiled.spec.condition)
    for warning in (*of_condition.warnings.values(), *compiled.family.expansion().warnings):
        caution(warning)
    return Model(compiled)


def load(path: str | os.PathLike[str], functions: Functions | None = None, data: Any = None) -> Fit:
    """Open a saved fit.

    Args:
        path: A file from `Fit.save`.
        functions: As given to `compile`.
        data: Its estimation data, for what needs the rows.
    """
    from pccdsl._api.fit import restore
    from pccdsl._results.saved import read_document

    return restore(read_document(path), os.fspath(path), functions or {}, data)
