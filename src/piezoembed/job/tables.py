"""The tables of a job, with a line for each key. `measured` has more, and `Job` lists them all.

After a change, ``python -m piezoembed.job.json_schema`` rewrites the schema for editors.
"""

from typing import Annotated, Self

from pydantic import model_validator

from piezoembed import fem
from piezoembed.errors import InputError
from piezoembed.fem.assembly import UNITS
from piezoembed.fem.attachments import KINDS
from piezoembed.fem.elements import ANALYSES, MASSES
from piezoembed.fem.sections import FORMULATIONS
from piezoembed.io.abaqus import DIALECTS
from piezoembed.io.matrices import DIELECTRIC_SIGNS
from piezoembed.job.section import JobTable, key, required
from piezoembed.job.values import (
    Cells,
    Constants,
    Count,
    Direction,
    File,
    Fixed,
    Inertia,
    Nodes,
    NotNegative,
    Numbers,
    OneOrThree,
    Pair,
    Point,
    Poling,
    Positive,
    Texts,
    among,
)
from piezoembed.model.electrodes import STATES
from piezoembed.solve import BACKENDS, DRIVERS, MAX_MODES
from piezoembed.updating.options import ADJUST, MINIMIZE

MassForm = Annotated[str, among(MASSES)]
CouplingKind = Annotated[str, among(KINDS)]


class MeshFile(JobTable):
    """A mesh to be assembled."""

    file: File = required("the path of the mesh")
    unit: Annotated[str, among(UNITS)] = required('that of the coordinates, as unit = "mm"')
    analysis: Annotated[str, among(ANALYSES)] = key("solid, or a kind of plane model", "solid")
    mass: MassForm = key("the form of the mass matrix", "consistent")
    thickness: Positive | None = key("the depth of a plane model, in the mesh's unit")
    refine: Count = key("how many times every cell is split, in eight or if plane in four", 0)


class DeckFile(JobTable):
    """An input deck, with its own materials, supports and electrodes."""

    file: File = required("the path of the deck")
    unit: Annotated[str, among(UNITS)] | None = key(
        "that of its coordinates, for a test's positions"
    )
    dialect: Annotated[str, among(DIALECTS)] | None = key("the program that an .inp deck is for")
    mass: MassForm | None = key("the form of the mass matrix; by default its program's")
    conductors: Texts | None = key("the names of those of its materials that conduct")
    thickness: Positive | None = key("the depth of plane elements that have none, in its unit")
    assemble_with: Annotated[str, among(["calculix"])] | None = key("a program that assembles it")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.assemble_with and self.given("mass"):
            raise InputError("CalculiX forms its own mass matrix; remove mass")
        if self.assemble_with and (others := self.given("conductors", "thickness")):
            raise InputError(f"CalculiX assembles the deck as it is; remove {' and '.join(others)}")
        return self


class MatrixFiles(JobTable):
    """Matrices that another program exported."""

    mass: File = required("the file that holds M")
    stiffness: File = required("the file that holds K")
    dofs: File | None = key("the map of each row's node and direction")
    coupling: File | None = key("the block Kuφ, if K comes in blocks")
    dielectric: File | None = key("the block Kφ, if K comes in blocks")
    mass_name: str | None = key("M's name within its file")
    stiffness_name: str | None = key("K's name within its file")
    coupling_name: str | None = key("Kuφ's name within its file")
    dielectric_name: str | None = key("Kφ's name within its file")
    mass_scale: Positive = key("a factor on all of M", 1.0)
    stiffness_scale: Positive = key("a factor on all of K", 1.0)
    dielectric_sign: Annotated[str, among(DIELECTRIC_SIGNS)] | None = key("the sign of Kφ")
    remove_fixed: bool = key("take out the rows that look like supports", True)


class ModelFile(JobTable):
    """A saved model, to be modified or updated again."""

    file: File = required("the path of a model.h5")


class MaterialTable(JobTable):
    """A material in SI units and in its own axes, of which the third is the poling direction."""

    density: Positive = required("it in kg/m³")
    youngs_modulus: Numbers | None = key("E, or [E1, E2, E3], in Pa")
    poisson_ratio: Numbers | None = key("ν, or [ν12, ν13, ν23]")
    shear_modulus: Numbers | None = key("[G12, G13, G23], in Pa")
    stiffness: Constants | None = key("cE in Pa: named constants such as c11, or 6 × 6")
    compliance: Constants | None = key("sE in 1/Pa: named constants such as s11, or 6 × 6")
    piezo_stress: Constants | None = key("e in C/m²: named constants such as e33, or 3 × 6")
    piezo_strain: Constants | None = key("d in C/N: named constants such as d33, or 3 × 6")
    relative_permittivity_clamped: Numbers | None = key("εS/ε₀, as one number, three or 3 × 3")
    relative_permittivity_free: Numbers | None = key("εT/ε₀, as one number, three or 3 × 3")
    voigt: str | None = key('the order of the shears in full matrices: "ieee", "ansys", "abaqus"')
    conductor: bool | None = key("whether it is a metal, and an electrode where it meets a ceramic")
    mechanical_q: Positive | None = key("the quality factor of its stiffness, such as 80")
    thickness_q: Positive | None = key("that of a piezoelectric material's c33, if it differs")
    tan_delta: NotNegative | None = key("the loss factor of its clamped permittivity")
    piezo_loss: float | None = key("the loss factor of e")

    def build(self) -> fem.Material:
        return fem.Material(**self.given())

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.build()
        return self


class RegionTable(JobTable):
    """Cells of one material."""

    cells: Cells = required('a group\'s name, "all" or a selection')
    material: str = required("the name of a built-in material, or of one of the job's")
    poling: Poling | None = key('a vector, an axis, "radial", "tangential" or "spherical"')
    first_axis: Direction | None = key("the material's first axis, where it matters")
    axis: Direction | None = key("the axis of a curved poling")
    origin: Point | None = key("a point on that axis")
    formulation: Annotated[str, among(FORMULATIONS)] | None = key(
        "the kind of element; by default incompatible for hex8 and quad4, and full for others"
    )
    thickness: Positive | None = key("this region's depth in a plane model, in the mesh's unit")


class SupportTable(JobTable):
    """Nodes that are held."""

    nodes: Nodes = required("the nodes that are held")
    fix: Fixed = key('"all", or a list of directions such as ["x", "z"]', "all")


class ElectrodeTable(JobTable):
    """Nodes that share one potential."""

    name: str = required("the electrode a name")
    nodes: Nodes | None = key("its nodes, unless a deck or a saved model already has it")
    state: Annotated[str, among(STATES)] | None = key("grounded, unless a deck says otherwise")


class TieTable(JobTable):
    """Nodes bonded to a surface whose mesh need not match."""

    nodes: Nodes = required("the nodes of the finer side")
    to: Nodes = required("the nodes of the coarser side")
    tolerance: Positive | None = key("the widest gap that is bonded, in the mesh's unit")
    adjust: bool = key("move the nodes onto the surface", True)


class CouplingTable(JobTable):
    """A reference point that moves and turns with some nodes."""

    nodes: Nodes = required("the nodes that it follows")
    name: str = key("a name that masses, springs and supports can give as their nodes", "")
    kind: CouplingKind = key("whether the nodes become one rigid body", "rigid")
    at: Point | None = key("its position; by default the centre of the nodes")
    directions: Texts = key('the coupled motions, among "x", "y", "z", "rx", "ry", "rz"', "all")


class PointMassTable(JobTable):
    """A mass on some nodes."""

    nodes: Nodes = required("the nodes that carry it")
    kg: NotNegative = required("the mass on all these nodes together")
    inertia: Inertia | None = key("about its centre, in kg m²: one number, three or 3 × 3")
    at: Point | None = key("its centre; by default that of the nodes")
    coupling: CouplingKind | None = key("how it is joined to the nodes, as a rigid body")
    name: str = key("a name for messages and parameters", "")


class SpringTable(JobTable):
    """A spring to ground, or between nodes."""

    nodes: Nodes = required("the nodes at one end")
    stiffness: OneOrThree = key("in N/m, for all the nodes: one number, or along x, y and z", 0.0)
    to: Nodes | None = key("the nodes at the other end; by default the ground")
    direction: Direction | None = key("the direction in which a single stiffness acts")
    rotational: OneOrThree | None = key("the stiffness in N m/rad, on a coupling's point")
    name: str = key("a name for messages and parameters", "")


class ElasticSupportTable(JobTable):
    """A bed of springs under a face."""

    nodes: Nodes = required("the nodes of the face")
    normal: NotNegative = required("the stress over the displacement, in N/m³")
    tangential: NotNegative = key("the shear stress over the displacement, in N/m³", 0.0)
    name: str = key("a name for messages and parameters", "")


class ModesFile(JobTable):
    """Eigenpairs from another program, in place of the eigensolve."""

    file: File = required("the path of an .npz or .mat file")
    polish: bool = key("check them, and restore digits lost in the export", True)


class SolveSettings(JobTable):
    """How the modes are found."""

    backend: Annotated[str, among(BACKENDS)] = key("the sparse solver", "auto")
    driver: Annotated[str, among(DRIVERS)] = key("the eigensolver's iteration", "auto")
    modes: int | None = key("how many modes to find; more are added if the targets need them")
    near_hz: Positive | None = key("find the modes near this frequency, not the lowest")
    band_hz: Pair | None = key("find every mode between these two frequencies")
    check_complete: bool = key("confirm by an inertia count that no mode was missed", True)
    rank_causes: bool = key("say which property would best explain the misfit", True)
    rigid_modes: Count | None = key("the number of rigid-body modes, if the solver is in doubt")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.modes is not None and not 1 <= self.modes <= MAX_MODES:
            raise InputError(f"modes must be from 1 to {MAX_MODES}")
        if self.band_hz and not 0 <= self.band_hz[0] < self.band_hz[1]:
            raise InputError("band_hz must be [from, to] with 0 <= from < to, as [20e3, 60e3]")
        if self.band_hz and (others := self.given("modes", "near_hz")):
            raise InputError(f"band_hz says which modes to find; remove {' and '.join(others)}")
        return self


class UpdateSettings(JobTable):
    """The free parameters of the update. Each key is the argument of `embed` with that name."""

    adjust: Annotated[str, among(ADJUST)] = key("what changes to meet antiresonances", "coupling")
    theta: Numbers | None = key("Θ, as rows: the new shapes are XΘ")
    gamma: Numbers | None = key("Γ̃, as rows or as its diagonal: the new modal masses")
    minimize: Annotated[str, among(MINIMIZE)] | None = key("search for the smallest change")
    weights: Pair | None = key("the weights of the changes in M and in K, for minimize")
    allow_indefinite: bool = key("let minimize make the mass matrix indefinite", False)
