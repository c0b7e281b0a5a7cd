"""Recalibrating the scorer of a model that was adapted with no labels."""

import itertools
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from neuron_monai.imaging.normalise import measure_levels, normalise
from neuron_monai.pipeline.models import Mapper
from neuron_monai.synthesis.stacks import PRESETS, simulate
from neuron_monai.tracing.default.evidence import Imaging, gather
from neuron_monai.tracing.default.scorer import Scorer, load_scorer
from neuron_monai.training.choice.contest import on_trial, scores_of
from neuron_monai.training.choice.scores import beats
from neuron_monai.training.data.annotation import ALL_LEFT_OUT, Annotation, Cut
from neuron_monai.training.data.gold import healed
from neuron_monai.training.methods.scorer.refitting import Case, refit_scorer

_SHAPE = (24, 128, 128)
_FEWEST, _MOST = 6, 36


def recalibrated(
    source: Path, weights: Path, seconds: float, say: Callable[[str], None], device: str = "auto"
) -> Scorer | None:
    """The scorer of `source` refitted to what `weights` find in simulated stacks, if that helps.

    Those are the only stacks whose truth is known. Half of them are left out, to judge by.

    Args:
        seconds: for all the work, of which simulating gets a half.
        say: takes the verdict.
    """
    deadline, cases = time.monotonic() + seconds / 2, []
    with on_trial(source, weights, device) as mapper:
        for seed, preset in zip(range(_MOST), itertools.cycle(PRESETS)):
            if time.monotonic() < deadline:
                cases.append(_case(mapper, seed, preset))
    if len(cases) < _FEWEST:
        say("no time to recalibrate the scorer, so it is kept")
        return None
    start = load_scorer(source)
    scorer = refit_scorer(start, cases[::2])
    before, after = scores_of(cases, start), scores_of(cases, scorer)
    better = beats(after, before)
    say(
        f"tree_f1 on {len(before)} simulated stacks: {np.mean(before):.3f} with the scorer as it "
        f"was, {np.mean(after):.3f} recalibrated; the {'new' if better else 'old'} one is kept"
    )
    return scorer if better else None


def _case(mapper: Mapper, seed: int, preset: str) -> Case:
    stack = simulate(_SHAPE, seed, preset)
    levels = measure_levels([stack.image], mapper.expects.normalisation)
    image = normalise(stack.image, levels)
    evidence = gather(image, mapper.maps(image, stack.z_ratio), stack.z_ratio)
    cut = ALL_LEFT_OUT if seed % 2 else Cut()
    annotation = Annotation(healed(stack.tree), complete=True, cut=cut)
    return Case(evidence, Imaging(stack.z_ratio, levels.thresholded, image.shape), annotation)
