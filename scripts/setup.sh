#!/bin/sh
# Make .venv and install the project in it at its pinned versions.
set -eu
cd "$(dirname "$0")/.."

# Try each candidate by running it: a pyenv shim can be on the path and still fail.
suitable() {
    "$1" -c 'import ensurepip, os, sys, sysconfig
headers = os.path.exists(sysconfig.get_path("include") + "/Python.h")
sys.exit(not (sys.version_info >= (3, 12) and headers))' >/dev/null 2>&1
}

python=
for candidate in .venv/bin/python "${PYTHON:-python3}" python3.12 python3.13 python3.14 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3; do
    if suitable "$candidate"; then
        python=$candidate
        break
    fi
done

missing=
[ -n "$python" ] || missing="Python 3.12 or later with venv and headers (python3-venv, python3-dev)"
command -v "${CC:-gcc}" >/dev/null || missing="${missing:+$missing, and }a C compiler (gcc)"
if [ -n "$missing" ]; then
    echo "Please install $missing, then run make again." >&2
    exit 1
fi

[ "$python" = .venv/bin/python ] || "$python" -m venv --clear .venv
echo "Installing DOLFINx and the project into .venv; this takes about a minute."
.venv/bin/python -m pip install --quiet --editable ".[wheels,demos,docs,test]"
