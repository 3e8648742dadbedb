"""When the formula of a result may be evaluated: a file must never run code."""

import sys
from dataclasses import replace

from ..inputs.encoder import Encoder
from ..support.messages import listing
from .encoder_json import UNSAVED, encoder_from_json, encoder_to_json

# Formulas that this process's own `fit` has already evaluated, by the identity of their JSON
# text. Text read from a file is another object, so is never trusted.
_TRUSTED: dict[int, tuple[str, Encoder]] = {}


def trusted_json(encoder: Encoder) -> str:
    """The text of an encoder that `fit` has just used, and that this process may use again."""
    text = encoder_to_json(encoder)
    if encoder.formula and (encoder.formula.unvetted() or UNSAVED in text):
        _forget_unused()
        _TRUSTED[id(text)] = text, encoder
    return text


def _forget_unused() -> None:
    """Drop the entries whose text no result holds, since nothing can ask for them again.

    Copies of a result share only that text, and a str takes no weak reference. So its count of
    references is set against that of a new text, held and counted in the same way.
    """
    unused = _text_references((str(object()), None))
    for key, entry in _TRUSTED.copy().items():
        if _text_references(entry) <= unused:
            _TRUSTED.pop(key, None)


def _text_references(entry: tuple[str, object]) -> int:
    return sys.getrefcount(entry[0])


def evaluable_encoder(text: str, formula: str | None) -> Encoder:
    """`formula` is the user's own copy, which vouches for a formula that came from a file."""
    encoder = _TRUSTED[id(text)][1] if id(text) in _TRUSTED else encoder_from_json(text)
    saved = encoder.formula
    if formula is not None and (saved is None or formula.split() != saved.text.split()):
        fitted = "no formula" if saved is None else repr(saved.text)
        raise ValueError(f"formula={formula!r} is not that of the fit, which used {fitted}.")
    if saved is None or id(text) in _TRUSTED:
        return encoder
    if UNSAVED in text:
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
