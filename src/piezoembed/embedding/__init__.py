"""The update, the choice of its parameters, and the evidence for it."""

from piezoembed.embedding.certificate import Certificate, certify
from piezoembed.embedding.embed import Embedding, embed
from piezoembed.embedding.goal import Goal
from piezoembed.embedding.pairing import Pairing, pair_modes
from piezoembed.embedding.paper import PaperResiduals, paper_residuals
from piezoembed.embedding.verification import Verification, verify

__all__ = [
    "Certificate",
    "Embedding",
    "Goal",
    "Pairing",
    "PaperResiduals",
    "Verification",
    "certify",
    "embed",
    "pair_modes",
    "paper_residuals",
    "verify",
]
