"""The electrodes' part of K, kept whether they are grounded or floating."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Sparse
from piezoembed.errors import InputError, suggest

STATES = ("grounded", "floating")


@dataclass(frozen=True, eq=False)
class Electrodes:
    """With every electrode floating, K would be ``[[interior, coupling.T], [coupling, block]]``."""

    names: tuple[str, ...]
    coupling: Sparse
    block: Floats

    def index(self, name: str) -> int:
        if name not in self.names:
            raise InputError(f"the model has no electrode {name!r}; {suggest(name, self.names)}")
        return self.names.index(name)

    def border(self, interior: Sparse, floating: tuple[str, ...]) -> Sparse:
        """The interior stiffness with a row and a column for each floating electrode."""
        if not floating:
            return interior
        chosen = [self.index(name) for name in floating]
        rows = self.coupling[chosen]
        corner = sp.csr_array(self.block[np.ix_(chosen, chosen)])
        return sp.block_array([[interior, rows.T.tocsr()], [rows, corner]], format="csr")
