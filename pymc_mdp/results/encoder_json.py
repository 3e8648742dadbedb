"""The encoder as JSON, and back."""

import json
from dataclasses import fields
from typing import Any

import numpy as np

from ..inputs.encoder import Encoder
from ..inputs.formulas import FrozenFormula

# Stands in the text for a value that JSON cannot hold.
UNSAVED = '{"$": "unsaved"}'


def encoder_to_json(encoder: Encoder) -> str:
    content = _fields(encoder)
    if encoder.formula:
        content["formula"] = _fields(encoder.formula)
        del content["formula"]["probe"]
        content["formula"]["objects"] = dict.fromkeys(encoder.formula.objects)
    return json.dumps(_tag(content))


def encoder_from_json(text: str) -> Encoder:
    """Names and levels only: use `evaluable_encoder` to encode rows."""
    content = json.loads(text, object_hook=_untag)
    if content["formula"]:
        content["formula"] = FrozenFormula(**content["formula"])
    return Encoder(**content)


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
