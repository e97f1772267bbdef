#!/usr/bin/env bash
# Run the tests. Arguments go to pytest: `-m slow` runs the long statistical checks.
source "$(dirname "$0")/setup.sh"
exec python -m pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal "$@"
