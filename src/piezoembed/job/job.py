"""A whole job: its tables, the rules between them, and where it came from."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import ValidationError, model_validator

from piezoembed.errors import InputError, suggest
from piezoembed.fem.material import CATALOGUE
from piezoembed.fem.values import about, choice
from piezoembed.job import tables
from piezoembed.job.limits import LimitsTable
from piezoembed.job.measured import CapacitanceTable, MeasurementFiles, ParameterTable, TargetTable
from piezoembed.job.section import JobTable, first_problem, key, one_of
from piezoembed.job.toml import read_toml
from piezoembed.job.values import Context, Many

MAX_DEPTH = 30
_ON_A_MESH = ("support", "electrode", "tie", "coupling", "mass", "spring", "elastic_support")
_MODIFYING = ("support", "coupling", "mass", "spring", "elastic_support")
_PARTS = {
    "mesh": ("material", "region", *_ON_A_MESH),
    "deck": _ON_A_MESH,
    "matrices": ("support", "electrode"),
    "model": ("electrode", *_MODIFYING),
}
"""Each source of a model, and the tables that can describe it further."""


class Job(JobTable):
    """A model and what was measured on it: a job file's content, checked and frozen.

    Each argument is a table of the file as a dict, or an array of tables as a list of dicts.
    The attributes have the same names, and hold typed values.

    Parameters
    ----------
    file : path, optional
        The file that this stands for. Paths are relative to it, or else to the current folder.

    Examples
    --------
    >>> job = Job(matrices={"mass": "M.mtx", "stiffness": "K.mtx"}, target=[{"mode": 3, "hz": 50}])
    >>> job.target[0]
    TargetTable(mode=3, hz=50.0)
    >>> job.replace(solve={"modes": 20}).solve.modes
    20
    """

    mesh: tables.MeshFile | None = key("a mesh to be assembled")
    deck: tables.DeckFile | None = key("an input deck")
    matrices: tables.MatrixFiles | None = key("another program's matrices")
    model: tables.ModelFile | None = key("a saved model")
    material: dict[str, tables.MaterialTable] = key("the job's own materials, by name", dict)
    region: Many[tables.RegionTable] = key("cells and their material", ())
    support: Many[tables.SupportTable] = key(
        "nodes that are held; with [model], in place of its own", ()
    )
    electrode: Many[tables.ElectrodeTable] = key("nodes that share one potential", ())
    tie: Many[tables.TieTable] = key("bonds between meshes that do not match", ())
    coupling: Many[tables.CouplingTable] = key("reference points that move with nodes", ())
    mass: Many[tables.PointMassTable] = key(
        "point masses, as tested; with [model], added since", ()
    )
    spring: Many[tables.SpringTable] = key("springs to ground, or between nodes", ())
    elastic_support: Many[tables.ElasticSupportTable] = key("beds of springs under faces", ())
    target: Many[TargetTable] = key("modes and their measured frequencies", ())
    capacitance: Many[CapacitanceTable] = key("measured capacitances", ())
    measurements: MeasurementFiles = key("files of measurements", MeasurementFiles)
    parameter: Many[ParameterTable] = key("factors to fit before the embedding", ())
    modes: tables.ModesFile | None = key("eigenpairs from another program")
    solve: tables.SolveSettings = key("how the modes are found", tables.SolveSettings)
    update: tables.UpdateSettings = key("the parameters of the update", tables.UpdateSettings)
    limits: LimitsTable = key("for a batch: the bounds within which a unit passes", LimitsTable)

    _file: Path | None
    _values: dict[str, Any]

    def __init__(self, file: str | os.PathLike[str] | None = None, /, **content: Any) -> None:
        path = None if file is None else Path(file)
        context = Context(path.parent if path else Path(), content.get("matrices") is not None)
        try:
            values = _as_toml(content)
            self.__pydantic_validator__.validate_python(values, self_instance=self, context=context)
        except ValidationError as error:
            raise InputError(_joined(path, *first_problem(error))) from None
        except InputError as error:
            raise InputError(_joined(path, str(error))) from None
        self._file, self._values = path, values

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Read and check a job file. None of the files that it names is opened."""
        return cls(path, **read_toml(Path(path)))

    def replace(self, **content: Any) -> Self:
        """A job with these tables in place of its own. None removes a table."""
        return type(self)(self._file, **(self._values | content))

    @property
    def file(self) -> Path | None:
        """The job file, if there is one."""
        return self._file

    @property
    def folder(self) -> Path:
        """Where relative paths start."""
        return self._file.parent if self._file else Path()

    @property
    def values(self) -> dict[str, Any]:
        """A copy of the tables as they were written, without defaults."""
        return deepcopy(self._values)

    @property
    def has_measurements(self) -> bool:
        files = self.measurements
        return bool(self.target or self.capacitance or files.targets or files.shapes or files.curve)

    @property
    def modifies(self) -> bool:
        """Whether it adds masses or springs to a saved model, or gives it other supports."""
        added = any(getattr(self, name) for name in _MODIFYING)
        return self.model is not None and (added or bool(self.given("support")))

    def check_output(self, folder: Path) -> None:
        """A job that modified its own result would add its masses again with every run."""
        with suppress(OSError):  # a file is missing
            if self.model and self.modifies and self.model.file.samefile(folder / "model.h5"):
                raise self.error(
                    f"the modified model would replace {self.model.file}, which it is made from; "
                    "choose another folder for the results"
                )

    def files(self) -> Iterator[tuple[str, str, Path]]:
        """The job file and those that its tables name: each one's role, given name and path."""
        if self._file:
            yield "job", self._file.name, self._file
        for table, content in self.given().items():
            for name, value in content.given().items() if isinstance(content, JobTable) else ():
                for text, path in zip(
                    _listed(self._values[table][name]), _listed(value), strict=True
                ):
                    if isinstance(path, Path):
                        yield f"{table} {name}", text, path

    def material_names(self) -> list[str]:
        """The material of each region, spelt as in the job's own table or in the catalogue."""
        names, known = [], [*CATALOGUE, *self.material]
        for number, region in enumerate(self.region, 1):
            name = region.material
            with about(f"[[region]] {number}"):
                names.append(name if name in self.material else choice(name, "material", known))
        return names

    def place(self, table: str = "") -> str:
        """The start of a message about a table, such as ``job.toml: [solve]``."""
        return _joined(self._file, table)

    def error(self, message: str, table: str = "") -> InputError:
        """An error that names this job, and one of its tables."""
        return InputError(_joined(self._file, table, message))

    @contextmanager
    def blamed(self, table: str = "") -> Iterator[None]:
        """Put this place in front of any input error that does not name the job yet."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.place()}: "):
                raise
            raise self.error(str(error), table) from None

    @classmethod
    def _check_keys(cls, written: Collection[str]) -> None:
        super()._check_keys(written)
        source = one_of(written, *_PARTS)
        if source == "deck" and ("material" in written or "region" in written):
            raise InputError("a deck brings its materials; to give others, name it under [mesh]")
        for name in _PARTS["mesh"]:
            if name in written and name not in _PARTS[source]:
                raise InputError(f"{name!r} cannot be used with [{source}]")

    @model_validator(mode="after")
    def _check(self) -> Self:
        source = one_of(self.given(), *_PARTS)
        if source == "mesh" and not self.material_names():
            raise InputError(
                'a mesh needs at least one [[region]], such as cells = "all" and a material'
            )
        names: set[str] = set()
        for number, electrode in enumerate(self.electrode, 1):
            with about(f"[[electrode]] {number}"):
                _check_electrode(electrode, source, names)
            names.add(electrode.name)
        for number, parameter in enumerate(self.parameter, 1):
            with about(f"[[parameter]] {number}"):
                self._check_parameter(parameter)
        named = {f"[[target]] {n}": one.electrodes for n, one in enumerate(self.target, 1)}
        measured = [one.electrode or self.measurements.electrode for one in self.capacitance]
        for number, name in enumerate(measured, 1):
            if name in measured[: number - 1]:
                raise InputError(f"[[capacitance]] {number}: its electrode has one already")
            named[f"[[capacitance]] {number}"] = [name] if name else []
        for table, wanted in named.items():
            # The other sources may bring electrodes of their own.
            if source == "mesh" and (unknown := [name for name in wanted if name not in names]):
                hint = suggest(unknown[0], sorted(names))
                raise InputError(f"{table}: there is no electrode {unknown[0]!r}; {hint}")
        return self

    def _check_parameter(self, parameter: ParameterTable) -> None:
        if self.model or self.modes or self.solve.near_hz or (self.solve.band_hz or [0])[0]:
            raise InputError(
                "a fit solves a mesh, a deck or matrices from the lowest mode up, so it cannot go "
                "with [model], [modes], or near_hz or a band_hz above 0 under [solve]"
            )
        exported = self.matrices or (self.deck and self.deck.assemble_with)
        if exported and parameter.dimension:
            raise InputError("a dimension moves nodes, so it needs a model that is assembled here")
        if bool(exported) != bool(parameter.export):
            raise InputError(
                "matrices do not know their materials; give a second export with the value "
                'changed, as export = { stiffness = "K2.mtx" } and export_factor = 2'
                if exported
                else "an export is for matrices; name a material, a spring or a mass"
            )
        if self.mesh and parameter.material is not None:
            choice(parameter.material, "material", self.material_names())


def as_job(job: Job | str | os.PathLike[str], driver: str | None = None) -> Job:
    """A `driver` takes the place of the job's own."""
    job = job if isinstance(job, Job) else Job.read(job)
    return job.replace(solve=job.solve.given() | {"driver": driver}) if driver else job


def _check_electrode(electrode: tables.ElectrodeTable, source: str, taken: set[str]) -> None:
    if source != "model" and (electrode.name in taken or not electrode.name.strip()):
        raise InputError("the name is empty or used twice; give each electrode a name of its own")
    if source == "model" and (electrode.nodes is not None or electrode.state is None):
        raise InputError("a saved model has its electrodes; give a name and a state, and no nodes")
    if source in ("mesh", "matrices") and electrode.nodes is None:
        raise InputError("'nodes' is missing; give the nodes that the electrode covers")


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _joined(file: Path | None, *parts: str) -> str:
    return ": ".join(filter(None, [str(file or "the job"), *parts]))


def _absolute(value: Any) -> Any:
    """A table's paths are joined to its job's folder already, and must not be joined again."""
    if isinstance(value, tuple):
        return [_absolute(one) for one in value]
    return value.absolute() if isinstance(value, Path) else value


def _as_toml(value: Any, depth: int = 0) -> Any:
    """A copy made of the types that TOML has, so that Python's jobs and files are checked alike."""
    if depth > MAX_DEPTH:
        raise InputError(f"its lists or tables are nested too deeply, beyond {MAX_DEPTH} levels")
    if isinstance(value, JobTable):
        value = {name: _absolute(one) for name, one in value.given().items()}
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        present = ((name, one) for name, one in value.items() if one is not None)
        return {str(name): _as_toml(one, depth + 1) for name, one in present}
    if isinstance(value, list | tuple | range):
        return [_as_toml(one, depth + 1) for one in value]
    if isinstance(value, complex):
        return [value.real, value.imag]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
