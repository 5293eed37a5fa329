"""K from its three blocks Ku, Kuφ and Kφ."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Sparse
from piezoembed.errors import InputError
from piezoembed.io.matrices.entries import Labels, numbered
from piezoembed.io.matrices.pair import Notice, scattered
from piezoembed.io.matrices.stored import StoredMatrix

DIELECTRIC_SIGNS = ("negative", "positive")


def join_blocks(
    elastic: StoredMatrix,
    coupling: StoredMatrix,
    dielectric: StoredMatrix,
    sign: str | None,
    notice: Notice,
) -> StoredMatrix:
    """[Ku Kuφ; Kuφᵀ Kφ], with Kφ negative. The coupling block may be given transposed."""
    corner = dielectric.matrix * _factor(dielectric.matrix, sign, notice)
    border, labels = coupling.matrix, None
    if elastic.rows and dielectric.rows:
        labels = Labels(*map(np.concatenate, zip(elastic.rows, dielectric.rows, strict=True)))
    if labels and coupling.rows and coupling.columns:
        border = _by_label(coupling, labels, elastic.matrix.shape[0])
    else:
        border = _by_size(coupling, (elastic.matrix.shape[0], corner.shape[0]), notice)
    matrix = sp.block_array([[elastic.matrix, border], [border.T, corner]], format="csr")
    fixed = None if elastic.fixed is None else np.pad(elastic.fixed, (0, corner.shape[0]))
    return replace(elastic, matrix=matrix, rows=labels, columns=labels, fixed=fixed)


def _factor(dielectric: Sparse, sign: str | None, notice: Notice) -> float:
    diagonal = dielectric.diagonal()
    shown = {(True, False): "negative", (False, True): "positive"}.get(
        (bool((diagonal < 0).any()), bool((diagonal > 0).any()))
    )
    if sign and shown and sign != shown:
        raise InputError(
            f"dielectric_sign is {sign!r}, but the diagonal of the dielectric block is {shown}"
        )
    if not sign and not shown:
        raise InputError(
            "the diagonal of the dielectric block has no one sign; give dielectric_sign: "
            "'negative' takes the block as it stands, and 'positive' negates it"
        )
    if not sign and shown == "positive":
        notice("the dielectric block is positive, and was negated; dielectric_sign confirms it")
    return -1.0 if (sign or shown) == "positive" else 1.0


def _by_size(coupling: StoredMatrix, shape: tuple[int, int], notice: Notice) -> Sparse:
    entries = coupling.matrix.tocoo()
    found = entries.shape
    if not coupling.sized:
        found = (int(entries.row.max(initial=0)) + 1, int(entries.col.max(initial=0)) + 1)

    def fits(height: int, width: int) -> bool:
        return (
            (height, width) == shape if coupling.sized else height <= shape[0] and width <= shape[1]
        )

    if not fits(*found):
        if not fits(*found[::-1]):
            raise InputError(
                f"the coupling block is {found[0]:,} × {found[1]:,}, but the stiffness and "
                f"dielectric blocks need {shape[0]:,} × {shape[1]:,}"
            )
        notice("the coupling block has a row for each potential, and was transposed")
        entries = entries.T
    return sp.csr_array((entries.data, (entries.row, entries.col)), shape=shape)


def _by_label(coupling: StoredMatrix, labels: Labels, split: int) -> Sparse:
    assert coupling.rows and coupling.columns
    size = len(labels.nodes)
    known, (own, rows, columns) = numbered(labels.keys, coupling.rows.keys, coupling.columns.keys)
    if len(known.nodes) != size or len(np.unique(own)) != size:
        raise InputError(
            "each label of the coupling block must be in either the stiffness or the "
            "dielectric block, and no label in both"
        )
    place = np.argsort(own)
    whole = scattered(coupling.matrix, place[rows], place[columns], (size, size))
    above, below = whole[:split, split:], whole[split:, :split].T
    return above + below - below.multiply(above.astype(bool))
