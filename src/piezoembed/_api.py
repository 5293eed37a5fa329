"""The public names. Everything else may change between releases."""

from piezoembed import gallery
from piezoembed.batch import Batch, Outcome, run_cases, run_jobs
from piezoembed.doubts import RunWarning
from piezoembed.errors import InputError, PiezoEmbedError, SolveError
from piezoembed.fem import (
    Coupling,
    ElasticSupport,
    Electrode,
    Equation,
    Group,
    Material,
    Mesh,
    PointMass,
    Region,
    Spring,
    Support,
    Tie,
    assemble,
)
from piezoembed.fem.design import Design
from piezoembed.fem.fields import Fields
from piezoembed.fem.lines import LineFields
from piezoembed.fem.refinement import refine
from piezoembed.fit.calibration import Calibration, calibrate
from piezoembed.fit.causes import Ranking, rank_causes
from piezoembed.fit.parameter import Parameter
from piezoembed.fit.predicted_curve import PredictedCurve
from piezoembed.fit.result import Fit
from piezoembed.fit.shared import fit_reduced, reduce_design
from piezoembed.fit.trim import Trim, trim
from piezoembed.io.exports import export, save_state_space
from piezoembed.io.exports.spice import save_spice
from piezoembed.io.exports.superelements import save_superelement
from piezoembed.io.field_files import save_fields
from piezoembed.io.matrices import NodeElectrode, NodeSupport, load_matrices
from piezoembed.io.measurements import read_curve, read_measurements, read_shapes, read_targets
from piezoembed.io.meshes import read_mesh
from piezoembed.io.saved import save
from piezoembed.job import Job
from piezoembed.job.load import load
from piezoembed.job.modify import modify
from piezoembed.job.run import Run, update
from piezoembed.measure import (
    MeasuredCapacitance,
    MeasuredMode,
    Measurements,
    Stroke,
    circuit_measurements,
    pick_resonances,
)
from piezoembed.measure.circuit import Circuit, fit_circuit
from piezoembed.model import Component, DofMap, Model, Modes, Sensor
from piezoembed.model.losses import Losses
from piezoembed.report import report
from piezoembed.response import (
    BaseAcceleration,
    Face,
    FrequencyResponse,
    Ladder,
    LoadSweep,
    Output,
    Pressure,
    Shunt,
    StateSpace,
    Tuning,
    admittance,
    best_shunt,
    capacitance,
    coupling_factors,
    effective_masses,
    frequency_response,
    impedance,
    state_space,
    sweep_load,
)
from piezoembed.response.fields import fields
from piezoembed.response.interface import Interface
from piezoembed.response.kept import modes_of
from piezoembed.response.superelement import Superelement, superelement
from piezoembed.runner import run_job
from piezoembed.solve import Slepc, solve_modes
from piezoembed.updating import (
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

__all__ = [
    "BaseAcceleration",
    "Batch",
    "Calibration",
    "Certificate",
    "Circuit",
    "Component",
    "Coupling",
    "Design",
    "DofMap",
    "ElasticSupport",
    "Electrode",
    "Equation",
    "Face",
    "Fields",
    "Fit",
    "FrequencyResponse",
    "Group",
    "InputError",
    "Interface",
    "Job",
    "Ladder",
    "LineFields",
    "LoadSweep",
    "Losses",
    "Material",
    "MeasuredCapacitance",
    "MeasuredMode",
    "Measurements",
    "Mesh",
    "Model",
    "Modes",
    "NodeElectrode",
    "NodeSupport",
    "Outcome",
    "Output",
    "Pairing",
    "PaperResiduals",
    "Parameter",
    "PiezoEmbedError",
    "PointMass",
    "PredictedCurve",
    "Pressure",
    "Ranking",
    "Region",
    "Run",
    "RunWarning",
    "Sensor",
    "Shunt",
    "Slepc",
    "SolveError",
    "Spring",
    "StateSpace",
    "Stroke",
    "Superelement",
    "Support",
    "Tie",
    "Trim",
    "Tuning",
    "Verification",
    "admittance",
    "assemble",
    "best_shunt",
    "calibrate",
    "capacitance",
    "certify",
    "circuit_measurements",
    "coupling_factors",
    "effective_masses",
    "embed",
    "export",
    "fields",
    "fit_circuit",
    "fit_reduced",
    "frequency_response",
    "gallery",
    "impedance",
    "load",
    "load_matrices",
    "modes_of",
    "modify",
    "pair_modes",
    "paper_residuals",
    "pick_resonances",
    "rank_causes",
    "read_curve",
    "read_measurements",
    "read_mesh",
    "read_shapes",
    "read_targets",
    "reduce_design",
    "refine",
    "report",
    "run_cases",
    "run_job",
    "run_jobs",
    "save",
    "save_fields",
    "save_spice",
    "save_state_space",
    "save_superelement",
    "solve_modes",
    "state_space",
    "superelement",
    "sweep_load",
    "trim",
    "update",
    "verify",
]
