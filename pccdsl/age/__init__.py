"""Age at death from skeletal traits, with a mixed probit fitted to a reference collection."""

from pccdsl.age._build import build
from pccdsl.age._estimation import estimate, evaluate, evidence
from pccdsl.age._selection import select
from pccdsl.age._traits import information, prior, stages

__all__ = ["build", "estimate", "evaluate", "evidence", "information", "prior", "select", "stages"]
