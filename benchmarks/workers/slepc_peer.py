"""The peer: SLEPc's Krylov-Schur with MUMPS. Runs under the Python that has slepc4py.

    slepc_peer.py MATRICES.npz MODES ORDERING NEAR_HZ

It is handed the scaled matrices, assembled, before its clock starts.
"""

import json
import resource
import sys
import time

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

ORDERINGS = {"amd": 0, "amf": 2, "scotch": 3, "pord": 4, "metis": 5, "qamd": 6}


def matrix(stored, name):
    pointers, columns, values = (stored[f"{name}_{part}"] for part in ("indptr", "indices", "data"))
    size, world = len(pointers) - 1, PETSc.COMM_WORLD
    first, end = (size * rank // world.size for rank in (world.rank, world.rank + 1))
    own = slice(pointers[first], pointers[end])
    csr = pointers[first : end + 1] - pointers[first], columns[own], values[own]
    result = PETSc.Mat().createAIJ(((end - first, size),) * 2, csr=csr)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result


def main(path, count, ordering, near_hz):
    with np.load(path) as stored:
        stiffness, mass, unit = matrix(stored, "K"), matrix(stored, "M"), float(stored["unit"])
    PETSc.Options()["st_mat_mumps_icntl_7"] = ORDERINGS[ordering]
    PETSc.COMM_WORLD.barrier()
    start = time.perf_counter()
    solver = SLEPc.EPS().create()
    solver.setOperators(stiffness, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    solver.setTarget((2 * np.pi * near_hz) ** 2 / unit)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType("sinvert")
    solver.getST().getKSP().setType("preonly")
    factorization = solver.getST().getKSP().getPC()
    factorization.setType("cholesky")
    factorization.setFactorSolverType("mumps")
    solver.setFromOptions()
    solver.solve()
    shape = stiffness.createVecRight()
    values = [solver.getEigenpair(place, shape).real for place in range(count)]
    seconds = time.perf_counter() - start
    peak = PETSc.Vec().createMPI((1, None))
    peak.array[:] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    hz = np.sqrt(unit * np.sort(values)) / (2 * np.pi)
    PETSc.Sys.Print(json.dumps({"seconds": seconds, "peak": peak.sum(), "hz": hz.tolist()}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3], float(sys.argv[4]))
