#!/bin/sh
# Build the sdist and the wheel. Install from the wheel and from git into new environments, and run
# the README's example outside the checkout, read-only, and on two ranks with empty caches.
set -eu
project=$(cd "$(dirname "$0")/.." && pwd)
python=$project/.venv/bin/python
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
unset PYTHONPATH

rm -rf "$project/dist"
"$python" -m build "$project" >"$work/build.log"
cd "$work"
awk '/^```python/ {inside = 1; next} inside && /^```/ {exit} inside' "$project/README.md" >example.py

# Root ignores file modes unless it gives that right up.
obedient=
[ "$(id -u)" != 0 ] || obedient="setpriv --bounding-set=-dac_override"

for source in "file://$(echo "$project"/dist/*.whl)" "git+file://localhost$project"; do
    echo "Checking dolfinx-eqflux[wheels] @ $source"
    home=$(mktemp -d "$work/XXXXXX")
    "$python" -m venv "$home/env"
    "$home/env/bin/python" -m pip install --quiet "dolfinx-eqflux[wheels] @ $source"
    chmod -R a-w "$home/env"
    if $obedient touch "$home/env/probe" 2>/dev/null; then
        echo "The environment could not be made read-only." >&2
        exit 1
    fi
    for launcher in "$home/env/bin/mpirun -n 2" ""; do
        XDG_CACHE_HOME=$home/cache $obedient $launcher "$home/env/bin/python" example.py >result
        grep -m 1 "(guaranteed)" result
    done
done
echo "The packages in dist/ work."
