"""The encoder as JSON, and the rule for when its formula may be evaluated."""

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ..inputs.encoder import Encoder
from ..inputs.formulas import FrozenFormula
from ..support.messages import listing

# Formulas that this process's own `fit` has already evaluated, by the identity of their JSON
# text. Text read from a file is another object, so is never trusted.
_TRUSTED: dict[int, tuple[str, Encoder]] = {}


def encoder_to_json(encoder: Encoder) -> str:
    content = _fields(encoder)
    if encoder.formula:
        content["formula"] = _fields(replace(encoder.formula, objects={}))
        content["formula"]["objects"] = dict.fromkeys(encoder.formula.objects)
    text = json.dumps(_tag(content))
    if encoder.formula and (encoder.formula.unvetted() or _UNSAVED in text):
        _TRUSTED[id(text)] = text, encoder
    return text


def encoder_from_json(text: str) -> Encoder:
    """Names and levels only: use `evaluable_encoder` to encode rows."""
    content = json.loads(text, object_hook=_untag)
    if content["formula"]:
        content["formula"] = FrozenFormula(**content["formula"])
    return Encoder(**content)


def evaluable_encoder(text: str, formula: str | None) -> Encoder:
    """`formula` is the user's own copy, which vouches for a formula that came from a file."""
    encoder = _TRUSTED[id(text)][1] if id(text) in _TRUSTED else encoder_from_json(text)
    saved = encoder.formula
    if formula is not None and (saved is None or formula.split() != saved.text.split()):
        fitted = "no formula" if saved is None else repr(saved.text)
        raise ValueError(f"formula={formula!r} is not that of the fit, which used {fitted}.")
    if saved is None or id(text) in _TRUSTED:
        return encoder
    if _UNSAVED in text:
        raise ValueError("This formula's transforms hold objects that a file cannot. Fit again.")
    if formula is not None:
        own = replace(saved, text=formula).with_callers_names(encoder.inputs, -1)
        return replace(encoder, formula=own)
    if terms := saved.unvetted():
        raise ValueError(
            f"This result came from a file, and its formula has terms that could run any code: "
            f"{listing(terms)}. If you trust it, pass it again, as formula={saved.text!r}."
        )
    return encoder


_UNSAVED = '{"$": "unsaved"}'


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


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
