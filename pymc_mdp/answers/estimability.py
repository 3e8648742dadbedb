"""Which variables of a fit its absorbed effects hide the effect of."""

from typing import Any

import pandas as pd

from ..core.data.rows import Block
from ..inputs.encoder import Encoder


def is_absorbed(name: str, values: Any | None, encoder: Encoder, block: Block) -> bool:
    """Whether the effects hold some of the outcome's change with this variable."""
    if block.levels is None:
        return False
    terms = [term for term, inputs in encoder.term_variables().items() if name in inputs]
    if any({*encoder.terms[term]} & {*encoder.absorbed} for term in terms):
        return True
    if values is None:
        return name in encoder.effect_labels
    codes = pd.Series(pd.factorize(values)[0])
    return any(codes.groupby(levels).nunique().max() == 1 for levels in block.levels.T)
