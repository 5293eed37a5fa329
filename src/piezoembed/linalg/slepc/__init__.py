"""MUMPS and SLEPc on many MPI ranks, in an interpreter of the cluster's own."""

from piezoembed.linalg.slepc.mumps import Mumps
from piezoembed.linalg.slepc.settings import Slepc

__all__ = ["Mumps", "Slepc"]
