"""What a file says about the supports and the electrodes for which it holds."""

import json
import textwrap
from collections.abc import Iterable, Iterator

from piezoembed.model import Model

TESTED_SUPPORTS_ONLY = (
    "Supports: it holds on the tested supports only. It lacks the reactions of the modes, so on "
    "others it would tie the part to the ground."
)
_MODIFIED = (
    "Supports: the model was modified after its update, so it is a prediction, which nothing "
    "certifies. The nominal model must have the same added masses, springs and supports."
)
_OTHER_SUPPORTS = (
    "Supports: on the tested ones it gives the certified model. The update carries the reactions "
    "of its modes and exerts no force under rigid motion, so they may be changed or removed. The "
    "result is then a prediction, which nothing certifies."
)
_WIDTH = 68


def comments(mark: str, paragraphs: Iterable[str]) -> Iterator[str]:
    """Short lines of ASCII. A paragraph that is indented stays as it is."""
    for text in paragraphs:
        for line in [text] if text.startswith(" ") else textwrap.wrap(text, _WIDTH):
            yield f"{mark} {line}\n"


def quoted(name: str) -> str:
    """A user's name, in ASCII and on one line."""
    return json.dumps(name[:60])


def contents(model: Model) -> str:
    """What has changed the nominal model."""
    parts = ["the fit"] * bool(model.fitted) + ["the update"] * bool(model.update)
    return " and ".join(parts) or "no change"


def supports(model: Model) -> str:
    if model.update and model.update.steps[-1].carried:
        return _MODIFIED
    return TESTED_SUPPORTS_ONLY if model.origin.eliminated is None else _OTHER_SUPPORTS


def states(model: Model, floating: Iterable[str] | None = None) -> str:
    """Such as '"top" floating and all others grounded'; by default the model's present ones."""
    names = [quoted(name) for name in (model.dofs.electrodes if floating is None else floating)]
    return f"{', '.join(names)} floating and any others grounded" if names else "all grounded"


def tested_states(model: Model) -> str:
    """A sentence on the state of the electrodes in which the moved modes meet their targets."""
    if model.update is None:
        return ""
    return f" The resonances were certified with {states(model, model.update.steps[-1].floating)}."
