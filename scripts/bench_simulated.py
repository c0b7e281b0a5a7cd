"""Accuracy where the truth is known: whole simulated neurons, radii, crossings and empty tissue."""

import argparse
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

import neuron_monai as nm
from neuron_monai.morphology import SOMA, Tree
from neuron_monai.morphology.comparison import compare_trees
from neuron_monai.synthesis import PRESETS
from neuron_monai.synthesis.arbors import Arbor

SHAPE = (24, 128, 128)
ANGLES = (30, 45, 60, 90)


def crossing(seed: int, preset: str, degrees: float) -> tuple[np.ndarray, float, np.ndarray]:
    """Two fibres that pass through one point: the stack, its z ratio, and (2, 2, 3) far points."""
    rng, chosen = np.random.default_rng([seed, int(degrees)]), PRESETS[preset]
    scope = chosen.scope
    arbor = Arbor(rng, replace(chosen.habit, branching=0, wander=0.03, flatness=0.3))
    centre = (np.array(SHAPE[::-1]) / 2 + rng.uniform(-2, 2, 3)) * (1, 1, scope.z_ratio)
    for angle in rng.uniform(0, np.pi) + np.radians([0, degrees]):
        heading = np.array([np.cos(angle), np.sin(angle), 0])
        radius, level = chosen.radius * rng.uniform(0.6, 1), chosen.level * rng.uniform(0.7, 1.3)
        root = arbor.node(centre, radius, level)
        for sign in (1, -1):
            arbor.fibre(root, centre, sign * heading, 60, radius, level)
    tree, brightness = arbor.finish(scope.z_ratio)
    light = scope.light(rng, tree, brightness, SHAPE) + scope.clutter(rng, SHAPE)
    return scope.record(rng, light), scope.z_ratio, tree.xyz[tree.tips - 10].reshape(2, 2, 3)


def kept_apart(tree: Tree, ends: np.ndarray) -> int:
    """How many of the two fibres lie whole in a tree that holds no end of the other."""
    if not len(tree):
        return 0
    away, nearest = KDTree(tree.xyz).query(ends)
    owner = np.where(away < 5, tree.ancestry()[0][nearest], -1)
    return sum(owner[i, 0] == owner[i, 1] >= 0 and owner[i, 0] not in owner[1 - i] for i in (0, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="stacks for each preset and angle")
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.seeds)
    print("| Preset | Length F1 | Median radius error | Trees in empty tissue |", end="")
    print("".join(f" Apart at {degrees}° |" for degrees in ANGLES))
    print("|---" * (4 + len(ANGLES)) + "|")
    for preset in PRESETS:
        scores, errors, phantoms = [], [], 0
        for seed in seeds:
            made = nm.simulate((32, 192, 192), seed, preset)
            size = (1, 1, made.z_ratio)
            tree = nm.trace(made.image, voxel_size=size)
            scores.append(compare_trees(tree, made.tree)["f1"])
            away, nearest = KDTree(made.tree.xyz).query(tree.xyz)
            matched = (away < 2) & (tree.type != SOMA)
            errors += np.abs(tree.radius - made.tree.radius[nearest])[matched].tolist()
            empty = nm.simulate((32, 192, 192), seed, preset, neurons=0).image
            phantoms += len(nm.trace(empty, voxel_size=size).roots)
        print(
            f"| {preset} | {np.mean(scores):.3f} | {np.median(errors):.2f} | {phantoms} |", end=""
        )
        for degrees in ANGLES:
            cases = [crossing(seed, preset, degrees) for seed in seeds]
            apart = [kept_apart(nm.trace(a, voxel_size=(1, 1, z)), ends) for a, z, ends in cases]
            print(f" {np.mean(apart) / 2:.0%} |", end="")
        print(flush=True)


if __name__ == "__main__":
    main()
