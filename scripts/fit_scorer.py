"""Fit the default tracer's scorer on simulated stacks: a bundle's own, or the general one."""

import argparse
from dataclasses import replace

import numpy as np

from neuron_monai.inference.bundles import find_bundle
from neuron_monai.pipeline.models import Mapper, Maps, load_mapper
from neuron_monai.tracing.default.scorer import GENERAL, IN_BUNDLE
from neuron_monai.training.methods.scorer.examples import example, simulated_stack
from neuron_monai.training.methods.scorer.fitting import fit_scorer


def foreground_only(mapper: Mapper) -> Mapper:
    """A model that has lost its other maps."""

    def maps(image: np.ndarray, z_ratio: float) -> Maps:
        return {"foreground": mapper.maps(image, z_ratio)["foreground"]}

    return replace(mapper, maps=maps)


def general_mappers() -> list[Mapper]:
    """The kinds of model that bring no scorer; they take turns."""
    first, *others = map(load_mapper, ("default_v1", "waveunet", "freqsnet", "vcv_rl", "hessian"))
    return [first, foreground_only(first), first, *others]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", help='a name or a folder, or "general"')
    parser.add_argument("--stacks", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.bundle == "general":
        mappers, path = general_mappers(), GENERAL
    else:
        mappers, path = [load_mapper(args.bundle)], find_bundle(args.bundle) / IN_BUNDLE
    examples = [
        example(simulated_stack(args.seed, index), mappers[index % len(mappers)])
        for index in range(args.stacks)
    ]
    fit_scorer(examples, args.seed, print).save(path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main()
