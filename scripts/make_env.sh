#!/usr/bin/env bash
# Make a virtual environment that holds this checkout, or add extras to one.
# usage: scripts/make_env.sh FOLDER [EXTRA,EXTRA...]
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x "$1/bin/pip" ] || "${PYTHON:-python3}" -m venv "$1"
install=("$1/bin/pip" install --quiet --disable-pip-version-check)
torch=torch==2.13.0
# On Linux the usual build brings gigabytes of CUDA libraries, of no use without a GPU.
if [ "$(uname)" = Linux ] && ! nvidia-smi -L >/dev/null 2>&1; then
  torch=$torch+cpu
  "${install[@]}" --no-deps "$torch" 2>/dev/null ||
    "${install[@]}" --no-deps "$torch" --find-links https://download.pytorch.org/whl/cpu/torch/
fi
"${install[@]}" "$torch" --editable ".${2:+[$2]}"
