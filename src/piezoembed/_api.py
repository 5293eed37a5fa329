"""The public names. Everything else may change between releases."""

from piezoembed import gallery
from piezoembed.eigen import solve_modes
from piezoembed.embedding import (
    Certificate,
    Pairing,
    PaperResiduals,
    Verification,
    certify,
    embed,
    pair_modes,
    paper_residuals,
    verify,
)
from piezoembed.errors import InputError, PiezoEmbedError, SolveError
from piezoembed.fem import Electrode, Material, Mesh, Region, Support, Tie, assemble
from piezoembed.io.matrices import NodeElectrode, NodeSupport, load_matrices
from piezoembed.io.measurements import pick_resonances, read_curve, read_shapes, read_targets
from piezoembed.io.meshes import read_mesh
from piezoembed.io.saved import save
from piezoembed.model import Component, DofMap, Model, Modes, Sensor
from piezoembed.workflow.job import load
from piezoembed.workflow.run import Run, run_job

__all__ = [
    "Certificate",
    "Component",
    "DofMap",
    "Electrode",
    "InputError",
    "Material",
    "Mesh",
    "Model",
    "Modes",
    "NodeElectrode",
    "NodeSupport",
    "Pairing",
    "PaperResiduals",
    "PiezoEmbedError",
    "Region",
    "Run",
    "Sensor",
    "SolveError",
    "Support",
    "Tie",
    "Verification",
    "assemble",
    "certify",
    "embed",
    "gallery",
    "load",
    "load_matrices",
    "pair_modes",
    "paper_residuals",
    "pick_resonances",
    "read_curve",
    "read_mesh",
    "read_shapes",
    "read_targets",
    "run_job",
    "save",
    "solve_modes",
    "verify",
]
