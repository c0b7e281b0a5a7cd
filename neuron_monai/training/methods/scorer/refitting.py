"""Refitting a scorer to a few stacks, so that it answers as their annotations do.

A few stacks could not fit one from nothing. So it starts from the model's own, and is held to
that one's answers wherever the annotations have none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional as F

from neuron_monai.morphology import SOMA
from neuron_monai.tracing.default.candidates import Question, steps
from neuron_monai.tracing.default.evidence import Evidence, Imaging
from neuron_monai.tracing.default.scorer import Scorer
from neuron_monai.training.data.annotation import Annotation
from neuron_monai.training.methods.scorer.answers import Answers

#: The most rows that one stack gives to a question.
_ROWS = 4000
#: How many rows the old answers weigh as much as. Neighbouring nodes say much the same.
_PRIOR_NODES, _PRIOR_OTHERS = 500, 100
_STEPS, _BATCH, _RATE = 200, 256, 4e-3
#: The noise added to features, which run from -2 to 2: to learn from, and to keep old answers at.
_JITTER, _WIDE_JITTER = 0.2, 0.7


class Case(NamedTuple):
    """A model's `evidence` in an annotated stack."""

    evidence: Evidence
    imaging: Imaging
    annotation: Annotation


def refit_scorer(start: Scorer, cases: Sequence[Case], seed: int = 0) -> Scorer:
    """A scorer like `start` that has learnt from the parts of `cases` that are not left out."""
    rng, arrays = np.random.default_rng(seed), dict(start.arrays)
    scorer, answers = Scorer(arrays), [Answers(case.annotation.gold) for case in cases]
    asking = [steps(case.evidence, case.imaging) for case in cases]
    questions: list[Question | None] = [next(each) for each in asking]
    while asked := [question for question in questions if question is not None]:
        name, features, truths = asked[0].name, [], []
        for question, answer, case in zip(asked, answers, cases, strict=True):
            truth, taught = known_answers(question, answer, case.annotation)
            rows = rng.permutation(np.flatnonzero(taught))[:_ROWS]
            features.append(question.features[rows])
            truths.append(truth[rows])
        x, y = np.concatenate(features), np.concatenate(truths)
        if np.isfinite(y).any():
            of_nodes = asked[0].links is None and asked[0].bodies is None
            arrays |= _refitted(start, name, x, y, _PRIOR_NODES if of_nodes else _PRIOR_OTHERS, rng)
        questions = []
        for each, question in zip(asking, asked, strict=True):
            try:
                questions.append(each.send(scorer(name, question.features)))
            except StopIteration:
                questions.append(None)
    return scorer


def known_answers(
    question: Question, answers: Answers, annotation: Annotation
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's answer, NaN where the annotation has none; and which rows may be learnt from."""
    truth, xyz = answers(question), question.graph.nodes["xyz"]
    if question.bodies is not None:
        places = [np.array([body.xyz.mean(0) for body in question.bodies]).reshape(-1, 3)]
        if not (annotation.gold.type == SOMA).any():
            # Many tracings mark no soma, although the cell has one.
            truth = np.where(annotation.rejects(places[0]), 0, np.nan)
    elif question.links is not None:
        places = [xyz[question.links.start.node], xyz[question.links.end.node]]
    else:
        places = [xyz]
    known = np.any([annotation.covers(each) for each in places], axis=0)
    left_out = np.any([annotation.cut.leaves_out(each) for each in places], axis=0)
    return np.where(known, truth, np.nan), ~left_out


def _refitted(
    start: Scorer, name: str, x: np.ndarray, y: np.ndarray, prior: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The layers for one question. A row whose `y` is NaN keeps its old answer."""
    keys = [
        f"{name}/{kind}{layer}"
        for layer in range(start.layers(name))
        for kind in ("weight", "bias")
    ]
    old = [torch.tensor(start.arrays[key], dtype=torch.float32) for key in keys]
    new = [array.clone().requires_grad_() for array in old]
    inputs = torch.tensor(start.inputs(name, x), dtype=torch.float32)
    wanted, share = torch.tensor(y, dtype=torch.float32), len(x) / (len(x) + prior)
    noise = torch.Generator().manual_seed(int(rng.integers(2**32)))
    optimizer = torch.optim.Adam(new)
    for step in range(_STEPS):
        rows = torch.randint(len(x), (_BATCH,), generator=noise)
        shake = torch.randn(_BATCH, x.shape[1], generator=noise)
        shown = torch.stack([inputs[rows] + size * shake for size in (_JITTER, _WIDE_JITTER)])
        targets = _logits(old, shown).sigmoid()
        targets[0] = torch.where(wanted[rows].isnan(), targets[0], wanted[rows])
        losses = F.binary_cross_entropy_with_logits(_logits(new, shown), targets, reduction="none")
        optimizer.zero_grad()
        (share * losses[0].mean() + (1 - share) * losses[1].mean()).backward()
        optimizer.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
        optimizer.step()
    return {key: array.detach().numpy() for key, array in zip(keys, new, strict=True)}


def _logits(layers: list[torch.Tensor], values: torch.Tensor) -> torch.Tensor:
    for layer, (weight, bias) in enumerate(zip(layers[::2], layers[1::2], strict=True)):
        values = (values.relu() if layer else values) @ weight + bias
    return values[..., 0]
