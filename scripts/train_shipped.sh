#!/usr/bin/env bash
# Make the shipped weights of the named bundles: each one's own train.json, on the simulator.
# usage: scripts/train_shipped.sh default waveunet ...
set -euo pipefail
cd "$(dirname "$0")/.."
# The order of floating-point sums, and so the weights, depend on the number of threads.
export OMP_NUM_THREADS=1
for name in "$@"; do
  python -m monai.bundle run training --config_file "bundles/$name/configs/train.json"
  mkdir -p "bundles/$name/models"
  cp "runs/$name/model.pt" "bundles/$name/models/model.pt"
done
