"""Examples 1 and 2 of Zhao's paper, as medians over random systems with its eigenvalues.

    python benchmarks/paper_examples.py [--seeds 100]

As in the paper, Θ is a random matrix. The kept modes come from a dense eigensolve.
"""

import argparse
import sys

import numpy as np
import scipy.linalg as la

import piezoembed as pe

CHOICES = {"Γ̃ fixed": None, "Γ̃ free": "gamma", "Θ and Γ̃ free": "both"}
PAPER_RES2 = {(1, None): 3.2196e-16, (1, "gamma"): 1.6653e-16, (2, "gamma"): 4.6628e-16}


def eigenpairs(model):
    """The six modes to move, in the paper's order, and the other finite ones."""
    moved = pe.solve_modes(model, 6, check_complete=False)
    places = abs(moved.eigenvalues - pe.gallery.PAPER_EIGENVALUES[:, None]).argmin(axis=1)
    values, shapes = la.eig(model.sparse_stiffness.toarray(), model.sparse_mass.toarray())
    kept = np.argsort(np.where(np.isfinite(values), abs(values), np.inf))[6:100]
    return moved[places], pe.Modes(values[kept], shapes[:, kept])


def figures(seed):
    """Res1.O, Res1.U, Res2.O, Res2.U and Rec.MK, for each example and choice."""
    model, _ = pe.gallery.paper_system(seed)
    moved, kept = eigenpairs(model)
    infinite = np.eye(model.size)[:, model.potentials]
    theta = np.random.default_rng(seed).standard_normal((6, 6))

    def one(targets, minimize):
        updated = pe.embed(model, moved, eigenvalues=targets, theta=theta, minimize=minimize)
        residuals = pe.paper_residuals(updated, kept, infinite)
        return [*vars(residuals).values(), pe.certify(updated).rec_mk]

    examples = pe.gallery.PAPER_TARGETS.values()
    return [[one(targets, minimize) for minimize in CHOICES.values()] for targets in examples]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100)
    results = np.array([figures(seed) for seed in range(parser.parse_args().seeds)])
    met = ordered = bool((np.diff(results[..., -1], axis=2) <= 0).all())
    print("| example | choice | Res1.O | Res1.U | Res2.O | Res2.U | Rec.MK |\n" + "|---" * 7 + "|")
    for example, rows in enumerate(np.median(results, axis=0), 1):
        for (name, minimize), row in zip(CHOICES.items(), rows, strict=True):
            residuals = " | ".join(f"{value:.1e}" for value in row[:4])
            print(f"| {example} | {name} | {residuals} | {row[4]:.3g} |")
            papers = PAPER_RES2.get((example, minimize), PAPER_RES2[example, "gamma"])
            met &= row[1] < 1e-15 and row[3] <= max(papers, 2 * row[2])
    print(f"Rec.MK is ordered for every seed: {ordered}. All targets are met: {met}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
