"""Models, mode shapes and responses as files for other programs."""

from piezoembed.io.exports.formats import FORMATS, export
from piezoembed.io.exports.responses import save_state_space

__all__ = ["FORMATS", "export", "save_state_space"]
