"""The encoder as JSON, and when its formula may be evaluated: a file must never run code."""

import ast
import json
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..inputs.encoder import INTERCEPT, Encoder
from ..inputs.formula.column_types import ColumnType
from ..inputs.formula.frozen import FrozenFormula, callers_scope
from ..inputs.formula.parsing import parse_right_side
from ..inputs.formula.safety import is_plain_state
from ..inputs.levels import plain_label

# Stands in the text for a value that JSON cannot hold.
_UNSAVED = '{"$": "unsaved"}'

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
                "kind": own.kind,
                "levels": [*map(plain_label, own.levels)],
                "ordered": own.ordered,
            }
            for name, own in formula.types.items()
        }
    return json.dumps(_tag(content))


def encoder_from_json(text: str) -> Encoder:
    """Its formula is not trusted, so is vetted before any of it is evaluated."""
    content = json.loads(text, object_hook=_untag)
    if "input_levels" not in content:
        content = _from_format_1(content)
    formula = None
    if saved := content["formula"]:
        types = {
            name: ColumnType(t["kind"], t["levels"], t["ordered"])
            for name, t in saved["types"].items()
        }
        fields = {name: saved[key] for name, key in _FORMULA_KEYS.items()}
        formula = FrozenFormula(**fields, types=types, objects=dict.fromkeys(saved["objects"]))
    own = {name: content[key] for name, key in _ENCODER_KEYS.items() if key in content}
    return Encoder(**own, formula=formula)


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 recoded the columns, and dropped rows, before the terms saw them. So do these."""
    if not (saved := content["formula"]):
        return content | {"input_levels": {}}
    inputs, levels = content["inputs"], content["levels"]
    types = {name: {"kind": "guessed", "levels": [], "ordered": False} for name in inputs}
    for name in inputs:
        if name in levels:
            types[name] |= {"kind": "category", "levels": levels[name]}
        elif name in content["empty"]:
            types[name] |= {"kind": "empty"}
    # A dot stood for all that the left side was not seen to use, which shows in the terms.
    in_terms = {label.strip("`") for term in content["terms"] for label in (term, *term.split(":"))}
    formula = saved | {
        "available": [name for name in saved["available"] if name in inputs and name in in_terms],
        "intercept": content["intercept"] == INTERCEPT and INTERCEPT not in content["constants"],
        "columns": inputs,
        "types": types,
        "imputing": [],
        "needs_complete_inputs": True,
    }
    with suppress(ValueError):  # a text that cannot be read is refused only when it is needed
        factors = parse_right_side(formula["text"], tuple(formula["available"]), True).factors
        calls = (ast.unparse(call) for factor in factors for call in factor.calls)
        old = saved["transforms"]
        formula["transforms"] = {c: old[key] for c in calls if (key := _format_1_key(c)) in old}
    moved = {"levels": saved["categories"], "input_levels": levels, "empty": []}
    return content | moved | {"formula": formula}


def _format_1_key(call: str) -> str:
    """There a call's state was saved with each quoted name turned into an identifier."""

    def identifier(quoted: re.Match[str]) -> str:
        name = re.sub(r"\W", "_", quoted[1])
        return f"_{name}" if name[:1].isdigit() else name

    return re.sub(r"`([^`]*)`", identifier, call)


def _tag(value: Any) -> Any:
    """Mark what JSON has no type for."""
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


def _untag(value: dict[str, Any]) -> Any:
    if value.get("$") == "dict":
        return dict(value["items"])
    return np.array(value["items"]) if value.get("$") == "array" else value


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

    def __reduce__(self) -> tuple[Any, ...]:
        """The user's functions may not pickle, so a pickle is treated as a file is."""
        return str, ()


def live_encoder(text: str, encoder: Encoder) -> LiveEncoder | None:
    """None where the text alone is enough."""
    is_needed = encoder.formula and (encoder.formula.unvetted() or _UNSAVED in text)
    return LiveEncoder(text, encoder) if is_needed or encoder.bambi_coding else None


def _check_settings(formula: FrozenFormula) -> None:
    """The user vouches for the text alone, and saved text could steer a function such as eval."""
    scope = callers_scope()
    for factor in formula.factors:
        for name in factor.identifiers & formula.constants.keys():
            saved = formula.constants[name]
            is_own = name in scope and _tag(scope[name]) == _tag(saved)
            if not (formula.is_vetted(factor) or is_plain_state(saved) or is_own):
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
    if formula is None:
        saved.require_vetted()
        return encoder
    own = replace(saved, text=formula)
    _check_settings(own)
    return replace(encoder, formula=own.with_callers_names(own.factors, own.columns.__contains__))
