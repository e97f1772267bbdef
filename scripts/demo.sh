#!/usr/bin/env bash
# Simulate a multi-site study, fit it into logs/, and print the result beside the truth.
source "$(dirname "$0")/setup.sh"
exec python scripts/demo.py
