"""Meshes for the tests.

The files in reference/ come from NGSolve 6.2 and a dense solver of the patch problems, both
independent of this project. Each holds a randomly numbered mesh and values for the smooth flow;
their `bound` has constants="unit" and inf_sup=0.3, and their `local` has sweeps=0.
"""

import json
from pathlib import Path

import numpy as np
from flows import GHOSTED, mesh_from_arrays, perturbed_arrays

import dolfinx_eqflux as eqflux

FOLDER = Path(__file__).parent / "reference"
REFERENCES = sorted(path.stem for path in FOLDER.glob("*.json"))


def load_reference(name, comm, ghost_mode=GHOSTED):
    data = json.loads((FOLDER / f"{name}.json").read_text())
    points, cells = np.array(data["points"]), np.array(data["cells"])
    return mesh_from_arrays(comm, points, cells, ghost_mode), data


def shuffled_mesh(comm, dim, n, seed=0, ghost_mode=GHOSTED):
    points, cells = perturbed_arrays(dim, n, seed)
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(points))
    cells = rng.permuted(np.argsort(order)[cells], axis=1)
    return mesh_from_arrays(comm, points[order], cells, ghost_mode)


def suited(msh, pair):
    return eqflux.barycentric_refine(msh) if pair == "SV" else msh
