"""Store a bundle's ONNX graphs in it, after its weights were replaced by hand."""

import argparse
import sys

from neuron_monai.inference.graph_files import write_graphs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", nargs="?", default="default", help="a name or a folder")
    bundle = parser.parse_args().bundle
    if not write_graphs(bundle):
        sys.exit(f"{bundle}: only a NeuronNet with weights that fit it has graphs")


if __name__ == "__main__":
    main()
