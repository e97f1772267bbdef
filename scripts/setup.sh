# Sourced by the other scripts: go to the repository, make .venv, and install whatever has changed.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

wanted=$({ pwd; cat setup.cfg constraints.txt; } | cksum)
if [ "$(cat .venv/.installed 2>/dev/null)" != "$wanted" ]; then
    echo "Installing into .venv. The first time, this takes a few minutes." >&2
    [ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev,maps]'
    echo "$wanted" > .venv/.installed
fi
export PATH="$PWD/.venv/bin:$PATH"
