#!/usr/bin/env bash
# Writes requirements.txt afresh with the newest versions that work together. Run it on x86-64 Linux with the image's Python, 3.11.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python3.11 -m venv "$scratch"
# dask-cuda allows only the Dask that this package names, and the image's must match that of its workers.
"$scratch/bin/pip" install --quiet --no-deps --target "$scratch/rapids" rapids-dask-dependency
sed -nE 's/^Requires-Dist: ((dask|distributed)[<>=].*)/\1/p' "$scratch"/rapids/*.dist-info/METADATA >"$scratch/dask.txt"
"$scratch/bin/pip" install --quiet --constraint "$scratch/dask.txt" '.[cuda,cluster]'
{
  echo "# Everything that the image installs. Written by docker/pin.sh."
  "$scratch/bin/pip" freeze --exclude jsct-gpu
} >docker/requirements.txt
