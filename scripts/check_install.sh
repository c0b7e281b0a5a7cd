#!/usr/bin/env bash
# Check that a wheel and a git install of HEAD both trace a stack, outside the checkout.
# Their dependencies are borrowed from the environment of `python`, or else from .venv.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
if ! python -c "import lazy_loader, numba, onnxruntime" 2>/dev/null; then
  make -s -C "$checkout" .venv/with-core
  PATH=$checkout/.venv/bin:$PATH
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
python -m pip wheel --quiet --no-deps --wheel-dir . "$checkout"
for source in "$scratch"/*.whl "git+file://$checkout"; do
  python -m pip install --quiet --no-deps --target site "$source"
  export PYTHONPATH=$scratch/site
  python -c "import neuron_monai as nm; assert '$scratch' in nm.__file__"
  site/bin/neuron-monai simulate -o cell.tif --size 128,128,32 --overwrite
  site/bin/neuron-monai trace cell.tif --report --overwrite
  python -c "import neuron_monai as nm; assert nm.evaluate('traces/cell.swc', 'cell.swc').mean['f1'] > 0.9"
  rm -r site
done
