"""All that another process needs, beside its rows, to make its part of the problem."""

from __future__ import annotations

import threading
import uuid
from dataclasses import dataclass, field, replace
from typing import Any

from pccdsl._api.compiled import Compiled
from pccdsl._api.shards.sources import Names
from pccdsl._data.design import Design
from pccdsl._expand.expansion import Expansion
from pccdsl._likelihood.model import Model
from pccdsl._likelihood.sample import Whole
from pccdsl._likelihood.scaling import Scaling
from pccdsl._results import saved

_MOST_MODELS_KEPT = 4
_models: dict[str, Model] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Recipe:
    """`document` has what is settled, as a saved fit would. `mean_weight` is what analytic weights are divided by."""

    compiled: Compiled
    names: Names
    also_needed: list[str]
    document: dict[str, Any] = field(default_factory=dict)
    scaling: Scaling | None = None
    whole: Whole | None = None
    mean_weight: float = 1.0
    token: str = ""

    def settled(self, expansion: Expansion, design: Design | None = None, scaling: Scaling | None = None) -> Recipe:
        document = {"settled": expansion.settled, **(saved.design_entries(design) if design else {})}
        return replace(self, document=saved.plain(document), scaling=scaling, token=uuid.uuid4().hex)

    @property
    def expansion(self) -> Expansion:
        return self.compiled.family.restored(self.document["settled"])

    @property
    def model(self) -> Model:
        """The shards in one process share it, and so its kernels."""
        with _lock:
            if self.token not in _models:
                design = saved.design_from(self.document, self.compiled.functions)
                _models[self.token] = self.compiled.restored(self.document["settled"], design)
                if len(_models) > _MOST_MODELS_KEPT:
                    del _models[next(iter(_models))]
            return _models[self.token]
