#!/usr/bin/env bash
# Make the shipped weights of the named bundles: each one's own train.json, on the simulator.
# A bundle with overlays train_stageN.json is trained by those in turn. A stopped run resumes.
# usage: scripts/train_shipped.sh default waveunet ...
set -euo pipefail
shopt -s nullglob
cd "$(dirname "$0")/.."
# The order of floating-point sums, and so the weights, depend on the number of threads.
export OMP_NUM_THREADS=1
for name in "$@"; do
  base=bundles/$name/configs/train.json
  weights=runs/$name/model.pt
  stages=("bundles/$name/configs"/train_stage*.json)
  [ ${#stages[@]} -gt 0 ] || python -m monai.bundle run training --config_file "$base"
  for stage in "${stages[@]}"; do
    python -m monai.bundle run training --config_file "['$base', '$stage']"
    weights=runs/${name}_$(basename "$stage" .json | cut -d_ -f2)/model_last.pt
  done
  mkdir -p "bundles/$name/models"
  cp "$weights" "bundles/$name/models/model.pt"
  if [ -d "bundles/$name/models/graph" ]; then python scripts/write_graphs.py "$name"; fi
  if [ -f "bundles/$name/models/scorer.npz" ]; then python scripts/fit_scorer.py "$name"; fi
done
