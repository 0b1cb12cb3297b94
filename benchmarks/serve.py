"""Time one case's default estimate whenever a line comes in. run.py lets two of these take turns.

Run as ``python serve.py CASE DIM N``. It uses whichever revision of the package is on the path.
"""

import json
import sys
import time

from cases import CASES

import dolfinx_eqflux

if __name__ == "__main__":
    name, dim, n = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    small, case = CASES[name](dim, 4), CASES[name](dim, n)
    small.solve()
    small.default()
    case.solve()
    print(json.dumps(dolfinx_eqflux.__file__), flush=True)
    for _ in sys.stdin:
        start = time.perf_counter()
        bound = case.default().bound
        print(json.dumps([time.perf_counter() - start, bound]), flush=True)
