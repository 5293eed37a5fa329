"""The sparse matrices through which K and M depend on the parameters.

They have the interior rows and then one for every electrode, whatever its state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Floats, Sparse
from piezoembed.errors import InputError
from piezoembed.linalg.threads import multiply
from piezoembed.model import Model
from piezoembed.model.origin import lower_triangle

Product = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Share:
    """A part of K and of M, as products with a block of vectors."""

    stiffness: Product
    mass: Product

    @classmethod
    def whole(cls, model: Model, forces: Product | None = None) -> Self:
        """All of a model. `forces` is a more exact product with K."""
        forces = forces or partial(multiply, model.sparse_stiffness)
        inertia, electrodes = partial(multiply, model.sparse_mass), model.electrodes
        return cls._bordered(model, forces, inertia, electrodes.coupling, electrodes.block)

    @classmethod
    def of(cls, stiffness: Sparse, mass: Sparse) -> Self:
        return cls(partial(multiply, stiffness), partial(multiply, mass))

    @classmethod
    def between(cls, first: Model, second: Model) -> Self:
        """The second model less the first. Only the entries that differ are kept."""
        check_same_rows(first, second)
        coupling = sp.csr_array(second.electrodes.coupling - first.electrodes.coupling)
        block = second.electrodes.block - first.electrodes.block
        stiffness = _product_with(second.sparse_stiffness, first.sparse_stiffness)
        return cls._bordered(
            first, stiffness, _product_with(second.sparse_mass, first.sparse_mass), coupling, block
        )

    @classmethod
    def _bordered(
        cls, model: Model, forces: Product, inertia: Product, coupling: Sparse, block: Floats
    ) -> Self:
        """From products on a model's rows, of which only the interior ones are used."""
        interior, size = model.dofs.interior, model.size

        def inner(product: Product, vectors: Floats) -> Floats:
            padded = np.pad(vectors[:interior], ((0, size - interior), (0, 0)))
            return np.pad(product(padded)[:interior], ((0, len(block)), (0, 0)))

        def stiffness(vectors: Floats) -> Floats:
            result = inner(forces, vectors)
            result[:interior] += coupling.T @ vectors[interior:]
            result[interior:] = coupling @ vectors[:interior] + block @ vectors[interior:]
            return result

        return cls(stiffness, partial(inner, inertia))


@dataclass(frozen=True)
class Slopes:
    """The derivatives of K and M by each parameter's weight.

    That of parameter p is the sum of ``mix[p, s, b]`` times block b of share s. The blocks are
    Kuu, Kuφ, Kφφ and M. Share 0 is the model itself, and `shares` are those from 1 on.
    """

    shares: Sequence[Share]
    mix: Floats

    @classmethod
    def one_each(cls, shares: Sequence[Share], steps: Floats) -> Self:
        """From the change that a step of each weight makes."""
        mix = np.eye(len(shares), len(shares) + 1, 1) / steps[:, None]
        return cls(shares, np.repeat(mix[..., None], 4, axis=2))


def combined(
    shares: Sequence[Share], blocks: Floats, electric: Bools, vectors: Floats, shifts: Floats
) -> Floats:
    """(K − σM) x for each column and its shift, with block b of share s times ``blocks[s, b]``."""
    total, electric = np.zeros_like(vectors), electric[:, None]
    for share, (elastic, coupling, dielectric, mass) in zip(shares, blocks, strict=True):
        if not elastic == coupling == dielectric:
            by_motion = share.stiffness(vectors * ~electric)
            total += np.where(electric, coupling, elastic) * by_motion
            total += np.where(electric, dielectric, coupling) * share.stiffness(vectors * electric)
        elif elastic:
            total += elastic * share.stiffness(vectors)
        if mass:
            total -= mass * shifts * share.mass(vectors)
    return total


def electric_rows(model: Model) -> Bools:
    """Which rows of a share are potentials."""
    inner = model.potentials[: model.dofs.interior]
    return np.concatenate([inner, np.ones(len(model.electrodes.names), bool)])


def check_same_rows(first: Model, second: Model) -> None:
    if not isinstance(second, Model):
        raise InputError(f"expected a Model, not {type(second).__name__}")
    if first.update is not None or second.update is not None:
        raise InputError("parameters are fitted to a model that has no update yet")
    same = first.size == second.size and first.states == second.states
    if not (
        same
        and np.array_equal(first.dofs.nodes, second.dofs.nodes)
        and np.array_equal(first.dofs.components, second.dofs.components)
    ):
        raise InputError(
            f"the rows of {second!r} are not those of {first!r}; the mesh, its numbering, the "
            "supports and the electrodes must stay as they are"
        )


def _product_with(new: Sparse, old: Sparse) -> Product:
    """With their difference. If that is nearly as full as they are, one triangle is kept."""
    change = sp.csr_array(new - old)
    if not change.nnz:
        return np.zeros_like
    if 2 * change.nnz <= old.nnz:
        return partial(multiply, change.copy())  # the copy frees the room that was left unused
    triangle = lower_triangle(change)
    rows = np.repeat(np.arange(change.shape[0]), np.diff(triangle.indptr))
    triangle.data[triangle.indices == rows] /= 2
    return partial(_symmetric_product, triangle)


def _symmetric_product(triangle: Sparse, vectors: Floats) -> Floats:
    return np.asarray(multiply(triangle, vectors) + triangle.T @ vectors)
