"""Move measured frequencies into a sparse finite-element model, and leave the rest alone."""

import logging

__version__ = "0.1.0"

logging.getLogger(__name__).addHandler(logging.NullHandler())
