#!/usr/bin/env bash
# Writes requirements.txt afresh with the newest versions. Run it on x86-64 Linux with the image's Python, 3.11.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
python3.11 -m venv "$scratch"
"$scratch/bin/pip" install --quiet '.[cuda,cluster]'
{
  echo "# Everything that the image installs. Written by docker/pin.sh."
  "$scratch/bin/pip" freeze --exclude jsct-gpu
} >docker/requirements.txt
