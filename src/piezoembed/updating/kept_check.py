"""The part of `verify` that compares what a model keeps from its run with fresh solves."""

from collections.abc import Iterator

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.model import Model, Modes, to_eigenvalues, to_hz
from piezoembed.response.kept import after_the_step, kept_modes, kept_of, valid_hz
from piezoembed.response.modal import ModalSum
from piezoembed.response.reduction import TOLERANCE

_BACKWARD = 1e-8
_MARGIN = 10
"""A sum's tolerance is met by an estimate, and before the update."""
_REMEDY = "run its job again, or ask with --solve-again"


class KeptCheck:
    """It solves nothing.

    Attributes
    ----------
    modes : Modes or None
        Those that the model would hand out, if their residuals show that they are its modes.
    response : ModalSum or None
        Likewise, of its electrodes.
    """

    def __init__(self, model: Model) -> None:
        self.modes: Modes | None = None
        self.response: ModalSum | None = None
        self.failures: list[str] = []
        if (kept := kept_of(model)) is None:
            return
        modes = kept_modes(model)
        if modes is None and len(kept.places) == len(kept.before):
            return  # all have left the range that was searched, so none is ever handed out
        if modes is None or modes.errors is None or modes.errors.max() > _BACKWARD:
            self.failures.append(f"the modes that the model keeps are not its modes; {_REMEDY}")
            return
        self.modes = modes
        if kept.response and not kept.before.indices[0] and valid_hz(kept.response):
            self.response = after_the_step(model, kept, kept.response)

    def compare_modes(self, fresh: Modes, tolerance: float) -> None:
        if (modes := self.modes) is None:
            return
        for own, other in np.argwhere(modes.indices[:, None] == fresh.indices).tolist():
            value, miss = (
                fresh.eigenvalues[other],
                modes.eigenvalues[own] - fresh.eigenvalues[other],
            )
            has_moved = not modes.rigid[own] and abs(miss) > tolerance * abs(value)
            if has_moved or modes.rigid[own] != fresh.rigid[other]:
                fault = f"the model keeps {modes.name(own)}, but has {fresh.name(other)}"
                self.failures.append(f"{fault}; {_REMEDY}")
                return

    def probe(self, highest: float) -> float:
        """A μ clear of the response's poles, near its top, where the other modes count most."""
        assert self.response is not None
        top = min(float(to_eigenvalues(valid_hz(self.response))), highest)
        edges = np.unique(np.clip([0.0, *self.response.poles, top], top / 2, top))
        widest = int(np.diff(edges).argmax())
        return float(edges[widest : widest + 2].mean())

    def compare_response(self, probe: float, exact: Floats) -> None:
        """With the `exact` one at the probe, and in each mode's own term."""
        assert self.response is not None
        total = self.response
        terms = np.abs(total.left) / np.abs(total.poles - probe) @ np.abs(total.right)
        misses = [total(to_hz([probe]))[0] - exact, *self._misses_of_modes(total)]
        error = float(np.max(np.abs(misses) / (terms + np.abs(total.constant) + 1e-300)))
        if not error <= _MARGIN * TOLERANCE:
            fault = f"the response that the model keeps is off by {error:.1e}"
            self.failures.append(f"{fault}; {_REMEDY}")

    def _misses_of_modes(self, total: ModalSum) -> Iterator[Floats]:
        modes, ports = self.modes, total.ports
        assert modes is not None
        read, driven = ports.readings @ modes.shapes, ports.loads @ modes.shapes
        # The last may have copies that were not found. Copies share a term in any proportion.
        for value in modes.eigenvalues[~modes.rigid & (modes.hz < 0.999 * modes.hz.max())]:
            own, poles = (np.isclose(x, value, 1e-5, 0) for x in (modes.eigenvalues, total.poles))
            miss = read[:, own] @ driven[:, own].T - total.left[:, poles] @ total.right[poles]
            yield miss / value
