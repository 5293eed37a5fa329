"""What a model keeps of the structure that it came from, for exports and fields.

No solve uses any of it. The *whole rows* of a model are its interior rows, then one for every
electrode, then those that supports, ties and equations have eliminated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Sparse
from piezoembed.model.dofs import DofMap


@dataclass(frozen=True, eq=False)
class Eliminated:
    """The motions of nodes that are no unknowns of the model.

    Each has a coordinate: how far it departs from what its support or its equation prescribes.
    The model is the structure with these coordinates at zero, and their rows give the reactions.

    Attributes
    ----------
    follows : sparse (eliminated, interior rows)
        What is prescribed. The row of a fixed motion is empty.
    mass, stiffness : sparse (eliminated, whole rows)
    springs : sparse (whole rows, whole rows)
        The part of K that comes from springs to the ground.
    """

    dofs: DofMap
    follows: Sparse
    mass: Sparse
    stiffness: Sparse
    springs: Sparse


@dataclass(frozen=True, eq=False)
class FitChange:
    """The fitted matrices less the nominal ones, as lower triangles on the whole rows.

    `springs` is a part of `stiffness`. `follows` is the nominal model's.
    """

    mass: Sparse
    stiffness: Sparse
    springs: Sparse
    follows: Sparse


class Buildable(Protocol):
    """A `Design`, or the arguments of `assemble`. Its `model` gives a `Model`."""

    def model(self, *, quiet: bool = False) -> Any: ...


class DeckMaterial(NamedTuple):
    """A material's density, cE, e and εS, in its own axes and in IEEE order."""

    density: float
    stiffness: Floats
    piezo_stress: Floats
    permittivity: Floats


@dataclass(frozen=True, eq=False)
class Origin:
    """Bare matrices have none of this, and neither have models that version 0.1 saved.

    Attributes
    ----------
    design
        What it was assembled from, which `fem.design.design_of` reads.
    nominal
        After a fit: what the model was assembled from before it.
    change : FitChange or None
        After a fit that `design` and `nominal` do not tell. See `Model.fit_change`.
    history
        A `History` of fit/history.py, after a fit or `modify`.
    deck : str
        The text of the Abaqus or CalculiX deck that was read, with its includes in place.
    deck_steps : tuple of (float, str)
        After a fit between decks: how far the model lies from `deck` toward each other one.
    """

    eliminated: Eliminated | None = None
    design: Buildable | None = None
    nominal: Buildable | None = None
    change: FitChange | None = None
    history: object = None
    deck: str = ""
    deck_steps: tuple[tuple[float, str], ...] = ()

    def toward(self, others: Sequence[tuple[float, Origin]]) -> Origin:
        """That of a model that lies so far along the straight line to each of the others."""
        own = eliminated = self.eliminated
        for weight, other in others:
            if not (own and eliminated and (far := other.eliminated) and same_rows(own, far)):
                eliminated = None
                break
            eliminated = replace(
                eliminated,
                mass=eliminated.mass + weight * (far.mass - own.mass),
                stiffness=eliminated.stiffness + weight * (far.stiffness - own.stiffness),
                springs=eliminated.springs + weight * (far.springs - own.springs),
            )
        nominal = self.design or self.nominal
        if self.deck_steps or not all(other.deck and not other.deck_steps for _, other in others):
            return Origin(eliminated, nominal=nominal)
        steps = tuple((float(weight), other.deck) for weight, other in others)
        return Origin(eliminated, nominal=nominal, deck=self.deck, deck_steps=steps)


def same_rows(first: Eliminated, second: Eliminated) -> bool:
    one, other = first.dofs, second.dofs
    return len(one) == len(other) and bool(
        (one.nodes == other.nodes).all() and (one.components == other.components).all()
    )


def lower_triangle(interior: Sparse, *below: Sparse) -> Sparse:
    """That of the symmetric matrix whose first block is `interior`, with more rows `below`.

    Those need only reach their own diagonal.
    """
    size, first, parts = interior.shape[0] + sum(rows.shape[0] for rows in below), 0, []
    for rows in map(sp.csr_array, (interior, *below)):
        count = rows.shape[0]
        diagonal = np.arange(first, first + count, dtype=rows.indices.dtype)
        kept = np.flatnonzero(rows.indices <= diagonal.repeat(np.diff(rows.indptr)))
        pointers = np.searchsorted(kept, rows.indptr).astype(rows.indptr.dtype)
        parts.append(sp.csr_array((rows.data[kept], rows.indices[kept], pointers), (count, size)))
        first += count
    return sp.csr_array(sp.vstack(parts, format="csr"))


def mirrored(lower: Sparse) -> Sparse:
    """The symmetric matrix that has this lower triangle."""
    return sp.csr_array(lower + sp.tril(lower, -1).T)
