"""What a model does when it is driven and loaded: admittance, FRFs and a state-space form."""

from piezoembed.response.circuits import Ladder, Shunt
from piezoembed.response.kept import modes_of
from piezoembed.response.loads import BaseAcceleration, Face, Pressure
from piezoembed.response.participation import coupling_factors, effective_masses
from piezoembed.response.ports import Output
from piezoembed.response.statespace import StateSpace, state_space
from piezoembed.response.sweep import (
    FrequencyResponse,
    admittance,
    capacitance,
    frequency_response,
    impedance,
)
from piezoembed.response.tuning import LoadSweep, Tuning, best_shunt, sweep_load

__all__ = [
    "BaseAcceleration",
    "Face",
    "FrequencyResponse",
    "Ladder",
    "LoadSweep",
    "Output",
    "Pressure",
    "Shunt",
    "StateSpace",
    "Tuning",
    "admittance",
    "best_shunt",
    "capacitance",
    "coupling_factors",
    "effective_masses",
    "frequency_response",
    "impedance",
    "modes_of",
    "state_space",
    "sweep_load",
]
