"""A past population's ages and mortality, from a grave list or from the stages of its skeletons."""

from pccdsl.demography._cemetery import cemetery
from pccdsl.demography._lifetable import lifetable
from pccdsl.demography._methods import estimate, model

__all__ = ["cemetery", "estimate", "lifetable", "model"]
