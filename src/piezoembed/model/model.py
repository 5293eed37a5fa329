"""The finite-element model: K x = μ M x with named rows."""

from __future__ import annotations

import copy as copying
import hashlib
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Floats, Numbers, Sparse
from piezoembed.doubts import RunWarning, collecting
from piezoembed.errors import InputError, suggest
from piezoembed.linalg.lowrank import SparsePlusLowRank
from piezoembed.model import checks, repairs
from piezoembed.model.dofs import Component, DofMap
from piezoembed.model.electrodes import STATES, Electrodes
from piezoembed.model.geometry import Geometry
from piezoembed.model.losses import Losses
from piezoembed.model.origin import FitChange, Origin, lower_triangle, same_rows
from piezoembed.model.update import Factor, Update

log = logging.getLogger(__name__)

_BESIDE_THE_MATRICES = {"notes", "warnings", "fitted", "losses", "origin", "_nominal"}
"""A change of any other field may change the modes, and so drops what a run found."""


@dataclass(frozen=True, eq=False, init=False)
class Model:
    """Sparse M and K, and beside them the low-rank term of an update, if there is one.

    The rows are the unknowns of the present state of the electrodes: the interior rows, then
    one for each floating electrode. Grounded electrodes are kept in `electrodes`. An
    update of their couplings is part of those, and of a floating electrode's sparse row.

    Parameters
    ----------
    mass : sparse matrix
        n × n, or Mu alone if the potentials come last.
    stiffness : sparse matrix
        n × n, with a negative diagonal in the potential rows.
    dofs : DofMap, optional
        Names for the rows. Its electrodes start out floating; see `with_electrodes`.
    geometry : Geometry, optional
        The mesh, for pictures and for finding nodes by position.
    notes : sequence of str
        Repairs and substitutions made on the way in.
    rigid_modes : int, optional
        The number of rigid-body modes, if it is known. By default the solver decides.
    repair : bool
        Recognise supports that were left in the matrices (unit rows, penalties, rows cleared
        without their columns), potentials of the other sign, and swapped M and K. Each gives a
        logged warning and a note. No row is removed: a support's row is zero in every shape.
        False takes the matrices as they are.
    copy : bool
        False hands the matrices over: the caller must not change them afterwards.

    Attributes
    ----------
    warnings : tuple of RunWarning
        Every reason to doubt the model, from its files to its latest update.
    fitted : tuple of Factor
        The factors by which a fit of parameters made M and K from the nominal ones.

    Examples
    --------
    >>> Model(sp.eye_array(1), sp.csr_array([[2.0, 1.0], [1.0, -1.0]]))
    <Model: 2 unknowns, 1 of them potentials>
    """

    sparse_mass: Sparse
    sparse_stiffness: Sparse
    dofs: DofMap
    electrodes: Electrodes
    geometry: Geometry | None
    notes: tuple[str, ...]
    warnings: tuple[RunWarning, ...]
    fitted: tuple[Factor, ...]
    update: Update | None
    rigid_modes: int | None
    losses: Losses | None
    origin: Origin
    kept: object
    """What the run that made it found, which `response.kept` reads."""
    _original_electrodes: Electrodes
    _nominal: Model | None

    def __init__(
        self,
        mass: Any,
        stiffness: Any,
        dofs: DofMap | None = None,
        *,
        geometry: Geometry | None = None,
        notes: Sequence[str] = (),
        rigid_modes: int | None = None,
        repair: bool = True,
        copy: bool = True,
    ) -> None:
        mass = checks.real_matrix(mass, "mass", copy)
        stiffness = checks.real_matrix(stiffness, "stiffness", copy)
        given, size = mass.shape[0], stiffness.shape[0]
        checks.check_sizes(given, size, dofs)
        pair = checks.MatrixPair(checks.resized(mass, size), stiffness)
        notices: list[str] = []
        with collecting() as warnings:
            if repair:
                pair = repairs.repaired(pair, dofs, np.arange(size) >= given, notices.append)
        mass, stiffness = pair.symmetric()
        if dofs is None:
            dofs = checks.infer_dofs(pair)
        checks.check_pair(pair, given, dofs)
        for notice in notices:
            log.warning("%s", notice)
        border = stiffness[dofs.interior :]
        electrodes = Electrodes(
            dofs.electrodes, border[:, : dofs.interior], border[:, dofs.interior :].toarray()
        )
        vars(self).update(
            sparse_mass=mass,
            sparse_stiffness=stiffness,
            dofs=dofs,
            electrodes=electrodes,
            _original_electrodes=electrodes,
            geometry=geometry,
            notes=(*notes, *notices),
            warnings=tuple(warnings),
            fitted=(),
            update=None,
            rigid_modes=checks.rigid_count(rigid_modes),
            losses=None,
            origin=Origin(),
            kept=None,
            _nominal=None,
        )

    @property
    def size(self) -> int:
        """n, the number of unknowns."""
        return len(self.dofs)

    @property
    def potentials(self) -> Bools:
        """Which rows are electric potentials."""
        return np.asarray(self.dofs.components == Component.POTENTIAL)

    @cached_property
    def massive(self) -> Bools:
        """Which rows have mass."""
        return checks.occupied_rows(self.sparse_mass)

    @property
    def states(self) -> dict[str, str]:
        """Each electrode's state, "grounded" or "floating"."""
        return {name: STATES[name in self.dofs.electrodes] for name in self.electrodes.names}

    @property
    def drive_electrode(self) -> str | None:
        """The grounded electrode to take when none is named: the later one of two terminals."""
        grounded = [name for name, state in self.states.items() if state == "grounded"]
        alone = len(grounded) == len(self.states) == 1
        return grounded[-1] if alone or len(grounded) == 2 else None

    @cached_property
    def basis(self) -> Floats:
        """U, n × rank. It has no columns if the model is not updated."""
        if self.update is None:
            return np.zeros((self.size, 0))
        floating = len(self.dofs.electrodes)
        return np.pad(self.update.basis, ((0, floating), (0, 0))) if floating else self.update.basis

    @property
    def mass(self) -> SparsePlusLowRank:
        """M as an n × n SciPy LinearOperator."""
        core = self.update.steps[-1].mass_core if self.update else np.zeros((0, 0))
        return SparsePlusLowRank(self.sparse_mass, self.basis, core)

    @property
    def stiffness(self) -> SparsePlusLowRank:
        """K as an n × n SciPy LinearOperator."""
        core = self.update.steps[-1].stiffness_core if self.update else np.zeros((0, 0))
        return SparsePlusLowRank(self.sparse_stiffness, self.basis, core)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models with the same operators, such as a model and its saved copy."""
        probe = np.random.default_rng(0).uniform(0.5, 1.5, self.size)
        products = np.concatenate([self.mass @ probe, self.stiffness @ probe])
        return hashlib.sha256(products.tobytes()).hexdigest()

    def with_electrodes(self, states: Mapping[str, str] | None = None, /, **named: str) -> Model:
        """The same structure with other electrode states: ``with_electrodes(top="floating")``."""
        wanted = self.states
        for name, state in {**(states or {}), **named}.items():
            self.electrodes.index(name)
            if state not in STATES:
                raise InputError(f"{state!r} is no state of an electrode; {suggest(state, STATES)}")
            wanted[name] = state
        floating = tuple(name for name, state in wanted.items() if state == "floating")
        return self if floating == self.dofs.electrodes else self._bordered(floating)

    def with_floating(self, floating: Sequence[str]) -> Model:
        """The same structure with exactly these electrodes floating."""
        grounded = dict.fromkeys(self.electrodes.names, "grounded")
        return self.with_electrodes(grounded | dict.fromkeys(floating, "floating"))

    def with_electrode_rows(self, electrodes: Electrodes) -> Model:
        """The same matrices with the rows of grounded electrodes too, as a file holds them."""
        floating = tuple(name for name in electrodes.names if name in self.dofs.electrodes)
        count = len(electrodes.names)
        shapes = electrodes.coupling.shape, electrodes.block.shape
        if floating != self.dofs.electrodes or shapes != (
            (count, self.dofs.interior),
            (count,) * 2,
        ):
            raise InputError("the electrodes do not fit the matrices")
        return self._with(electrodes=electrodes, _original_electrodes=electrodes)

    def before_steps(self, count: int) -> Model:
        """The model as it was before its last `count` updates, for solving and comparing."""
        steps = self.update.steps[:-count] if self.update else ()
        if self.update is None or not steps:
            return self.with_update(None)
        basis = self.update.basis[:, : len(steps[-1].mass_core)]
        return self.with_update(Update(basis, np.zeros((self.size, 0)), steps))

    def with_update(self, update: Update | None) -> Model:
        """The same original with another update, and its losses; None gives the original."""
        electrodes = self._original_electrodes.changed(update)
        losses = update.steps[-1].losses if update else None
        model = self._with(update=update, electrodes=electrodes, losses=losses)
        same = electrodes is self.electrodes or not self.dofs.electrodes
        return model if same else model._bordered(self.dofs.electrodes)

    def with_warnings(self, warnings: Iterable[RunWarning]) -> Model:
        """The same model, with these reasons to doubt it after those that it has."""
        combined = tuple(dict.fromkeys([*self.warnings, *warnings]))
        return self if combined == self.warnings else self._with(warnings=combined)

    def with_fitted(self, factors: Iterable[Factor]) -> Model:
        """The same model, known to be what a fit with these factors gave.

        One that was `varied_from` a nominal model keeps its difference from that, for exports.
        """
        origin, nominal = self.origin, self._nominal
        if nominal and origin.design and nominal.origin.design and not nominal.fitted:
            origin = replace(origin, nominal=nominal.origin.design, change=None)
        elif nominal:
            origin = replace(origin, change=_fit_change(self, nominal))
        return self._with(fitted=tuple(factors), origin=origin, _nominal=None)

    @cached_property
    def fit_change(self) -> FitChange | None:
        """What a fit did to the matrices, if that is known.

        Both designs are assembled here, so that what the fit left alone cancels exactly.
        """
        origin = self.origin
        if origin.change or not (origin.design and origin.nominal):
            return origin.change
        return _fit_change(origin.design.model(quiet=True), origin.nominal.model(quiet=True))

    def varied_from(self, nominal: Model, toward: Sequence[tuple[float, Model]] = ()) -> Model:
        """The same model, known to be `nominal` with other values of its parameters.

        `toward` says how far it lies along the line to each of some others, if it was so made.
        """
        origin = self.origin
        if toward:
            origin = nominal.origin.toward([(weight, one.origin) for weight, one in toward])
        return self._with(origin=origin, _nominal=nominal)

    def with_origin(self, **changes: Any) -> Model:
        """The same model, with more of what exports need to know of its source."""
        return self._with(origin=replace(self.origin, **changes))

    def with_rigid_modes(self, count: int | None) -> Model:
        """The same model, with this many rigid-body modes; None lets the solver decide."""
        count = checks.rigid_count(count)
        return self if count == self.rigid_modes else self._with(rigid_modes=count)

    def with_kept(self, kept: object) -> Model:
        """The same model, with the results of its run. With None, every question is solved."""
        return self._with(kept=kept)

    def with_losses(self, losses: Losses | None) -> Model:
        """The same model, with the losses that its responses use; None takes them away."""
        if losses is not None and not isinstance(losses, Losses):
            raise InputError(f"with_losses takes a Losses or None, not a {type(losses).__name__}")
        return self._with(losses=None if losses is None else losses.for_states(self.states))

    def electrode_column(self, name: str) -> tuple[Floats, float]:
        """An electrode's column b of K over this model's rows, and its diagonal entry c."""
        electrodes, index = self.electrodes, self.electrodes.index(name)
        floating = [electrodes.index(other) for other in self.dofs.electrodes]
        interior = electrodes.coupling[[index]].toarray().ravel()
        column = np.concatenate([interior, electrodes.block[index, floating]])
        return column, float(electrodes.block[index, index])

    def expansion(self) -> Sparse:
        """The geometry's expansion for this state: 4 values a node from n unknowns."""
        if self.geometry is None:
            raise InputError("this model came from matrices, so it has no mesh")
        interior = self.dofs.interior
        floating = [interior + self.electrodes.index(name) for name in self.dofs.electrodes]
        return sp.csr_array(self.geometry.expansion[:, [*range(interior), *floating]])

    def nodal_values(self, vectors: Numbers) -> Numbers:
        """ux, uy, uz and the potential at each point of the mesh: (nodes, 4, …)."""
        return np.asarray(self.expansion() @ vectors).reshape(-1, 4, *vectors.shape[1:])

    def __repr__(self) -> str:
        parts = [f"{self.size:,} unknowns, {self.potentials.sum():,} of them potentials"]
        parts += [f"{name} {state}" for name, state in self.states.items()]
        if self.update is not None:
            parts.append(f"update of rank {self.update.basis.shape[1]}")
        if self.losses is not None:
            parts.append("with losses")
        return f"<Model: {', '.join(parts)}>"

    def _bordered(self, floating: tuple[str, ...]) -> Model:
        interior = self.dofs.interior
        stiffness = self.sparse_stiffness
        if self.dofs.electrodes:
            stiffness = stiffness[:interior, :interior]
        return self._with(
            sparse_mass=checks.resized(self.sparse_mass, interior + len(floating)),
            sparse_stiffness=self.electrodes.border(stiffness, floating),
            dofs=self.dofs.with_electrodes(floating),
            kept=self.kept,  # it knows the states that it holds for
        )

    def _with(self, **changes: Any) -> Model:
        """A copy that skips the checks and forgets what was derived from the old fields."""
        changed = copying.copy(self)
        for name in vars(self).keys() - self.__dataclass_fields__.keys():
            del vars(changed)[name]
        if changes.keys() - _BESIDE_THE_MATRICES:
            vars(changed).update(kept=None)
        vars(changed).update(changes)
        return changed


def _fit_change(fitted: Model, nominal: Model) -> FitChange | None:
    """None if the two have different rows, or if an earlier fit's change is not known."""
    own, other = fitted.origin.eliminated, nominal.origin.eliminated
    earlier, interior = nominal.fit_change, fitted.dofs.interior
    if interior != nominal.dofs.interior or (nominal.fitted and earlier is None):
        return None

    def difference(new: Sparse, old: Sparse) -> Sparse:
        if new.shape[0] == old.shape[0] == interior:
            return new - old
        return new[:interior, :interior] - old[:interior, :interior]

    new, old = fitted._original_electrodes, nominal._original_electrodes
    electrodes = sp.hstack([new.coupling - old.coupling, sp.csr_array(new.block - old.block)])
    mass = [difference(fitted.sparse_mass, nominal.sparse_mass), sp.csr_array(electrodes.shape)]
    stiffness = [difference(fitted.sparse_stiffness, nominal.sparse_stiffness), electrodes]
    springs, follows = sp.csr_array((electrodes.shape[1],) * 2), sp.csr_array((0, interior))
    if own is not None:
        if other is None or not same_rows(own, other):
            return None
        mass.append(own.mass - other.mass)
        stiffness.append(own.stiffness - other.stiffness)
        springs, follows = own.springs - other.springs, other.follows
    change = FitChange(
        lower_triangle(*mass), lower_triangle(*stiffness), lower_triangle(springs), follows
    )
    if earlier is None:
        return change
    if earlier.mass.shape != change.mass.shape:
        return None
    return FitChange(
        earlier.mass + change.mass,
        earlier.stiffness + change.stiffness,
        earlier.springs + change.springs,
        earlier.follows,
    )
