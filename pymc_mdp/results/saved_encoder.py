"""The encoder as JSON, and when its formula may be evaluated: a file must never run code."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from ..inputs.column_types import Label, plain_label
from ..inputs.encoder import WIDEST_FROM_A_FILE, Encoder
from ..inputs.formula.frozen import FrozenFormula, callers_scope
from ..inputs.formula.operations import ColumnType
from ..inputs.formula.safety import is_plain_state
from ..inputs.limits import check_columns

_Record = TypeVar("_Record")
_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)

# Stands in the text for a value that JSON cannot hold.
_UNSAVED = '{"$": "unsaved"}'
_LONGEST_FORMULA = 500_000
_MOST_PADDED_LETTERS = 20_000_000  # NumPy pads each text of an array to the longest
MALFORMED = ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError

# The saved name of each field. Fields may be renamed; saved names never.
_ENCODER_KEYS = {
    "inputs": "inputs",
    "levels": "levels",
    "terms": "terms",
    "intercept": "intercept",
    "named": "named",
    "constants": "constants",
    "empty": "empty",
    "input_levels": "input_levels",
    "outcome_levels": "outcome_levels",
    "has_offset_argument": "has_offset_argument",
    "offset_column": "offset_column",
    "bambi_formula": "bambi_formula",
    "effects": "effects",
    "absorbed": "absorbed",
    "term_columns": "term_columns",
    "term_references": "term_references",
    "has_exposure_argument": "has_exposure_argument",
    "exposure_column": "exposure_column",
}
_FORMULA_KEYS = {
    "text": "text",
    "dot": "available",
    "has_intercept": "intercept",
    "columns": "columns",
    "constants": "constants",
    "states": "transforms",
    "imputing": "imputing",
    "is_rowwise": "is_rowwise",
    "needs_complete_inputs": "needs_complete_inputs",
}


def encoder_to_json(encoder: Encoder) -> str:
    content = {key: getattr(encoder, name) for name, key in _ENCODER_KEYS.items()}
    content["formula"] = None
    if formula := encoder.formula:
        content["formula"] = {key: getattr(formula, name) for name, key in _FORMULA_KEYS.items()}
        content["formula"]["objects"] = dict.fromkeys(formula.objects)
        content["formula"]["types"] = {
            name: {
                "kind": column_type.kind,
                "levels": [*map(plain_label, column_type.levels)],
                "ordered": column_type.ordered,
                "unit": column_type.unit,
                "zone": column_type.zone,
            }
            for name, column_type in formula.types.items()
        }
    return to_json(content)


def to_json(content: dict[str, Any]) -> str:
    return json.dumps(_tag(content))


def from_json(text: str) -> Any:
    return json.loads(text, object_hook=_untag)


def encoder_from_json(text: str) -> Encoder:
    """Nothing in it is trusted. Its formula is vetted later, before any of that is evaluated."""
    try:
        encoder = _read(from_json(text))
        _check_consistency(encoder)
    except MALFORMED as error:
        raise ValueError(
            f"This result's record of its columns is damaged ({error!r:.200}). Fit again."
        ) from None
    return encoder


def _read(content: dict[str, Any]) -> Encoder:
    fields = {name: content[key] for name, key in _ENCODER_KEYS.items() if key in content}
    encoder = _typed(Encoder, fields)
    if not (saved := content["formula"]):
        return encoder
    types = {name: _typed(ColumnType, fields) for name, fields in saved["types"].items()}
    _require(_has_type([*saved["objects"]], list[str]), "objects")
    for kind in types.values():
        _require(_has_type(kind.levels, list[Label]), "types")
    formula = replace(
        _typed(FrozenFormula, {name: saved[key] for name, key in _FORMULA_KEYS.items()}),
        types=types,
        objects=dict.fromkeys(saved["objects"]),
        widest=min(len(encoder.columns) + 1, WIDEST_FROM_A_FILE),
    )
    return replace(encoder, formula=formula)


def _typed(cls: type[_Record], fields: dict[str, Any]) -> _Record:
    """The record, if each field has the type that it is annotated with."""
    hints = _hints(cls)
    for name, value in fields.items():
        _require(_has_type(value, hints[name]), name)
    return cls(**fields)


def _has_type(value: object, hint: Any) -> bool:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is list:
        return isinstance(value, list) and all(_has_type(item, parts[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict) and all(
            _has_type(key, parts[0]) and _has_type(item, parts[1]) for key, item in value.items()
        )
    if origin is Literal:
        return isinstance(value, str) and value in parts
    return hint is Any or isinstance(value, hint | int if hint in (float, bool) else hint)


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(what)


def _check_consistency(encoder: Encoder) -> None:
    columns, levels = encoder.columns, encoder.levels
    check_columns(len(columns))
    all_levels: list[Sequence[Label]] = [
        encoder.outcome_levels,
        *levels.values(),
        *encoder.input_levels.values(),
    ]
    for labels in all_levels:
        _require(len({label for label in labels if label == label}) == len(labels), "levels")
    for lengths in ([len(str(label)) for label in labels] for labels in [columns, *all_levels]):
        padded = len(lengths) * max(lengths, default=0)
        _require(padded <= max(_MOST_PADDED_LETTERS, 100 * sum(lengths)), "long labels")
    _require(all(levels.values()) and not levels.keys() & {*encoder.empty}, "levels")
    _require(all(encoder.effects) and len(encoder.outcome_levels) in (0, 2), "effects or outcome")
    _require({*encoder.constants, *encoder.absorbed} <= {*columns}, "columns left out")
    _require(np.isfinite(np.array([*encoder.constants.values()], float)).all(), "constants")
    if encoder.formula:
        _require(len(encoder.formula.text) <= _LONGEST_FORMULA, "long formula")
        _require(encoder.bambi_formula is None, "two formulas")
        _require(_depth([encoder.formula.constants, encoder.formula.states]) <= 10, "deep settings")
        return
    _require(list(encoder.terms) == encoder.inputs, "terms")
    for name, coded in encoder.terms.items():
        count = len(levels.get(name, [name]))
        _require(len(coded) == count or (name in levels and len(coded) == count - 1), "terms")
        _require(not (name in levels and name in encoder.constants), "constants")


def _depth(value: object) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)


def _tag(value: object) -> object:
    """Mark what JSON has no type for."""
    if type(value) is str:
        return value
    if isinstance(value, dict):
        if "$" not in value and all(isinstance(key, str) for key in value):
            return {key: _tag(item) for key, item in value.items()}
        return {"$": "dict", "items": _tag(list(value.items()))}
    if isinstance(value, np.ndarray | np.generic):
        is_array = isinstance(value, np.ndarray)
        return {"$": "array", "items": _tag(value.tolist())} if is_array else _tag(value.item())
    if isinstance(value, list | tuple):
        return [_tag(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else {"$": "unsaved"}


def _untag(value: dict[str, Any]) -> object:
    if value.get("$") == "dict":
        return dict(value["items"])
    if value.get("$") != "array":
        return value
    items = np.array(value["items"], object)  # as text, each would be as long as the longest
    is_numbers = all(isinstance(item, int | float) for item in items.flat)
    return np.array(value["items"]) if is_numbers else items


@dataclass(frozen=True)
class LiveEncoder:
    """The encoder that `fit` itself used, with the user's functions.

    It rides in a variable's `encoding`, which xarray hands on to copies and selections and never
    writes to a file. So it lives as long as a result does, and no file can hold one.
    """

    text: str
    encoder: Encoder

    def __deepcopy__(self, memo: object) -> "LiveEncoder":
        return self

    def __reduce__(self) -> tuple[type[str], tuple[()]]:
        """The user's functions may not pickle, so a pickle is treated as a file is."""
        return str, ()


def live_encoder(text: str, encoder: Encoder) -> LiveEncoder | None:
    """None where the text alone is enough."""
    is_wide = max([len(encoder.columns), *map(len, encoder.levels.values())]) > WIDEST_FROM_A_FILE
    is_needed = encoder.formula and (encoder.formula.unvetted() or _UNSAVED in text or is_wide)
    return LiveEncoder(text, encoder) if is_needed or encoder.bambi_coding else None


def _check_settings(formula: FrozenFormula) -> None:
    """The user vouches for the text alone, and saved text could steer a function such as eval."""
    scope = callers_scope()
    for factor in formula.factors:
        for name in factor.identifiers & formula.constants.keys():
            saved = formula.constants[name]
            is_defined = name in scope and _tag(scope[name]) == _tag(saved)
            if not (formula.is_vetted(factor) or is_plain_state(saved) or is_defined):
                raise ValueError(
                    f"The term {factor.label!r} reads {name!r}, which the file gives as {saved!r}. "
                    f"If that is right, define {name} so in your own program."
                )


def evaluable_encoder(text: str, live: object, formula: str | None) -> Encoder:
    """`formula` is the user's own copy, which vouches for a formula that came from a file."""
    is_live = isinstance(live, LiveEncoder) and live.text == text
    encoder = live.encoder if isinstance(live, LiveEncoder) and is_live else encoder_from_json(text)
    saved = encoder.formula
    if formula is not None and (saved is None or formula.split() != saved.text.split()):
        fitted = "no formula" if saved is None else repr(saved.text)
        raise ValueError(f"formula={formula!r} is not that of the fit, which used {fitted}.")
    if saved is None or is_live:
        return encoder
    if _UNSAVED in text:
        raise ValueError("This formula's transforms hold objects that a file cannot. Fit again.")
    plain = {factor.column for factor in saved.factors if factor.column is not None}
    if not plain <= {*saved.columns}:
        raise ValueError("This result's formula does not match its columns. Fit again.")
    if formula is None:
        saved.require_vetted()
        return encoder
    vouched = replace(saved, text=formula)
    _check_settings(vouched)
    return replace(
        encoder, formula=vouched.with_callers_names(vouched.factors, vouched.columns.__contains__)
    )
