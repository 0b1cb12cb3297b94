r"""# A sinking block

A stiff, heavy block sinks in a soft fluid, as in tests of codes for the Earth's mantle. The
viscosity jumps by a factor of 1,000, and the block's speed is enclosed.

In the unit square, the viscosity $\nu$ and the density $\rho$ are 1, but in the block
$B = [\frac38, \frac58] \times [\frac58, \frac78]$ they are $10^3$ and 2. A viscosity that varies
needs the symmetric stress:

$$-\operatorname{div}\big(\nu (\nabla u + \nabla u^T)\big) + \nabla p = (0, -\rho), \qquad
\operatorname{div} u = 0.$$

The fluid slips along all four walls. The block's mean speed is $-\frac{1}{|B|} \int_B u_y \, dx$.
The error's norm is $\|e\|^2 = \int \nu (\nabla e + \nabla e^T) : \nabla e \, dx / \bar\nu$, with
$\bar\nu$ the mean viscosity.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfinx_eqflux as eqflux

parser = argparse.ArgumentParser(description="Enclose the speed of a stiff block that sinks.")
parser.add_argument("--contrast", type=float, default=1e3, help="the block's viscosity")
parser.add_argument("--width", type=float, default=1e-3, help="the half-width over the speed")
parser.add_argument("--output", type=Path, default=Path("output"), help="the results' folder")
options = parser.parse_args()
say = print if MPI.COMM_WORLD.rank == 0 else lambda *args: None

# ## The materials
#
# A cell-wise constant function is 1 in the block and 0 outside. The mesh follows the block's edges.

msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
block = fem.Function(fem.functionspace(msh, ("DG", 0)))
block.interpolate(lambda x: (abs(x[0] - 0.5) < 0.125) & (abs(x[1] - 0.75) < 0.125))

# ## The loop
#
# With no forms of our own, we state the problem by arguments, and `solve_stokes` and
# `estimate_error` take the same ones. `Slip(None)` covers the whole boundary. The pair P2B has a
# discontinuous pressure, which can follow the jump at the block's edge. `carry` takes the material
# along to each new mesh.

say(f"{'cells':>6}  speed")
while True:
    f, nu = ufl.as_vector([0, -1 - block]), 1 + (options.contrast - 1) * block
    problem = {"nu": nu, "symmetric": True, "boundary": [eqflux.Slip(None)]}
    u_h, p_h = eqflux.solve_stokes(msh, f, pair="P2B", **problem)

    quantities = {"speed": eqflux.Integral(ufl.as_vector([0, -16 * block]))}
    estimate = eqflux.estimate_error(u_h, p_h, f, quantities=quantities, **problem)
    speed = estimate.quantities["speed"]
    say(f"{msh.topology.index_map(2).size_global:6d}  {speed}")
    if speed.guaranteed and speed.upper - speed.value < options.width * speed.value:
        break
    marked = eqflux.mark(speed.indicators, "dorfler", theta=0.7)
    msh, _, block = eqflux.refine(msh, marked, carry=[block])

say(f"\n{estimate}")
estimate.plot(options.output / "sinking_block.png")
