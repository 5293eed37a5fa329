"""What a model does when it is driven: admittance, FRFs and a state-space form."""

from piezoembed.response.participation import coupling_factors, effective_masses
from piezoembed.response.statespace import StateSpace, state_space
from piezoembed.response.sweep import FrequencyResponse, admittance, frequency_response, impedance

__all__ = [
    "FrequencyResponse",
    "StateSpace",
    "admittance",
    "coupling_factors",
    "effective_masses",
    "frequency_response",
    "impedance",
    "state_space",
]
