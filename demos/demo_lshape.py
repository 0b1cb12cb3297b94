"""Adaptivity at a re-entrant corner, where the velocity's gradient is singular.

Steered by our indicators, each pair gets its optimal rate back, at any viscosity. Steered by the
classical ones at a small viscosity, the mesh follows the smooth pressure and misses the corner.
The exact flow and the loop itself, `adapt`, are in lshape.py.
"""

from mpi4py import MPI

from lshape import adapt
from reporting import Table, command_line, plot_convergence, plot_indicators, say

RATES = {"SV": 1, "P20": 0.5, "P31": 1, "P2B": 1}

parser = command_line(__doc__)
parser.add_argument("--pairs", nargs="+", choices=RATES, default=list(RATES), help="the elements")
parser.add_argument("--nu", type=float, default=1e-4, help="the viscosity")
parser.add_argument("--cells", type=int, default=5000, help="stop at this many cells")
options = parser.parse_args()


def run(pair: str, method: str) -> tuple:
    """The table of one adaptive run, and its last indicators."""
    table = Table(f"{pair}, ν = {options.nu:g}, steered by {method}")
    for step in adapt(MPI.COMM_WORLD, pair, options.nu, options.cells, method=method):
        table.add(step.cells, step.error, bound=step.estimate.bound)
    say(f"The error falls like N^-{table.rate(beyond=options.cells // 10):.2f}.")
    return table, step.estimate.indicators


runs = [run(pair, "local") for pair in options.pairs]
ours, classical = runs[0], run(options.pairs[0], "classical")

rates = [RATES[pair] for pair in options.pairs]
plot_convergence([table for table, _ in runs], rates, options.output / "lshape.png")
plot_convergence([ours[0], classical[0]], rates[:1] * 2, options.output / "lshape_classical.png")
meshes = {table.title: indicators for table, indicators in (ours, classical)}
plot_indicators(meshes, options.output / "lshape_meshes.png")
