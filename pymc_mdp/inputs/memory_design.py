"""Build a design from data in memory."""

from dataclasses import replace

import numpy as np

from ..core.rows import Array, ArrayRows
from .design import Design
from .encoder import Encoder
from .learning import learn_encoder
from .levels import level_codes
from .plan import make_plan
from .read_variables import read_variables
from .request import Request
from .steps import (
    as_block,
    categorical,
    check_clusters,
    check_size,
    choose_all_levels,
    finish,
    refuse_infinite_inputs,
    used_labels,
)
from .tables import as_table
from .variables import Variables


def design_in_memory(request: Request) -> Design:
    table = as_table(request.source, "data" if request.formula else "X")
    check_size(table.length)
    plan = make_plan(request, table)
    variables = read_variables(request, table, plan).present()
    check_size(variables.length, " with a weight above zero")
    empty = [name for name, n in variables.missing_counts().items() if n == variables.length]
    variables, gaps = variables.complete(empty)
    if variables.length < 2:
        gaps.report("raise", 0)
    refuse_infinite_inputs(variables)

    used = {name: used_labels(variables.columns[name]) for name in categorical(plan, variables)}
    levels = choose_all_levels(used, variables.length, plan, table)
    encoder, X = learn_encoder(plan, variables, levels, request.intercept, table.named, empty)
    variables, more_gaps = finish(variables, X, encoder, plan)
    (gaps + more_gaps).report(request.missing, variables.length)
    check_size(variables.length)
    assert variables.matrix is not None
    encoder = encoder.without_constants(_constants(variables.matrix, encoder.columns))

    clusters = None
    if "cluster" in variables.vectors:
        clusters = variables.vectors["cluster"].remove_unused_categories()
        check_clusters(variables.labels["cluster"], clusters.categories)
    block = as_block(variables, encoder, None if clusters is None else clusters.codes)
    if block.weights is not None:
        relative = block.weights / block.weights.max()
        block = replace(block, weights=relative / np.average(relative, weights=block.counts))
    inputs = _formula_inputs(variables, encoder) if plan.formula else None
    return Design(ArrayRows(block), encoder, plan.outcome, variables.row_labels, inputs)


def _constants(X: Array, names: list[str]) -> dict[str, float]:
    """A thin sample clears nearly every column; the rest are followed until they vary."""
    suspects = np.flatnonzero((X[:: max(1, len(X) // 64)] == X[0]).all(axis=0))
    for first in range(0, len(X), 4096):
        if not len(suspects):
            break
        suspects = suspects[(X[first : first + 4096, suspects] == X[0, suspects]).all(axis=0)]
    return {names[k]: float(X[0, k]) for k in suspects}


def _formula_inputs(variables: Variables, encoder: Encoder) -> dict[str, Array]:
    inputs = {}
    for name in encoder.inputs:
        column = variables.columns[name]
        if name in encoder.levels:
            inputs[name] = level_codes(name, column, encoder.levels[name])
        elif isinstance(column, np.ndarray):
            inputs[name] = column
    return inputs
