r"""# The permeability of a porous sample

A pressure drives a fluid through the pores of a pixel image. The sample's permeability is enclosed,
and the mesh is refined at the corners that matter to it.

The sample is the unit square, and the fluid fills its pores $\Omega$:

$$-\Delta u + \nabla p = 0, \qquad \operatorname{div} u = 0.$$

The fluid sticks to the grains and to the sample's top and bottom. It crosses the left side at right
angles at the pressure 1, and the right side at the pressure 0. Darcy's law defines the permeability
$k$ by the flow rate $Q = k \, H \, \Delta p / (\nu \ell)$. The height $H$, the length $\ell$, the
viscosity $\nu$ and the drop $\Delta p$ are all 1 here, so

$$k = Q = \int_{\text{right side}} u \cdot n \, ds.$$

The interval is for the pixels as they are. It says nothing of how well they show the real grains.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import dolfinx_eqflux as eqflux

parser = argparse.ArgumentParser(description="Enclose the permeability of a pixel image.")
parser.add_argument("--pixels", type=int, default=32, help="pixels a side")
parser.add_argument("--width", type=float, default=3e-3, help="the half-width over the value")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
say = print if MPI.COMM_WORLD.rank == 0 else lambda *args: None
INLET, OUTLET = 1, 2

# ## From an image to a mesh
#
# Sixteen round grains of random sizes and places stand in for a scan. Each pixel of a pore gives
# two triangles. Closed pores, and pixels that touch only at a corner, need no cleaning.

n, rng = options.pixels, np.random.default_rng(3)
centres = (np.indices((4, 4)).reshape(2, -1).T + rng.uniform(0.25, 0.75, (16, 2))) / 4
pixels = (np.stack(np.indices((n, n)), axis=-1) + 0.5) / n
is_pore = (np.linalg.norm(pixels[:, :, None] - centres, axis=3) > rng.uniform(0.06, 0.1, 16)).all(2)

box = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
cells = np.arange(box.topology.index_map(2).size_local, dtype=np.int32)
i, j, _ = (n * mesh.compute_midpoints(box, 2, cells)).astype(int).T
msh = mesh.create_submesh(box, 2, cells[is_pore[i, j]])[0]

ends = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
values = np.where(mesh.compute_midpoints(msh, 1, ends)[:, 0] < 0.5, INLET, OUTLET)
tags = mesh.meshtags(msh, 1, ends, values.astype(np.int32))

# ## The loop
#
# Facets that no condition names are walls. The velocity's gradient is infinite at each corner of a
# grain, and the indicators pick the corners that much fluid passes.

say(f"The porosity is {is_pore.mean():.3f}.\n{'cells':>6}  permeability")
while True:
    boundary = [
        eqflux.Pressure(1.0, tags.find(INLET), parallel=True),
        eqflux.Pressure(0.0, tags.find(OUTLET), parallel=True),
    ]
    u_h, p_h = eqflux.solve_stokes(msh, None, nu=1.0, pair="TH", boundary=boundary)

    wanted = {"permeability": eqflux.FlowRate(tags.find(OUTLET))}
    estimate = eqflux.estimate_error(u_h, p_h, None, nu=1.0, boundary=boundary, quantities=wanted)
    k = estimate.quantities["permeability"]
    say(f"{msh.topology.index_map(2).size_global:6d}  {k}")
    if k.guaranteed and k.upper - k.value < options.width * k.value:
        break
    msh, tags = eqflux.refine(msh, eqflux.mark(k.indicators, "dorfler", theta=0.8), tags)

say(f"\n{estimate}")
estimate.plot(options.output / "permeability.png")
