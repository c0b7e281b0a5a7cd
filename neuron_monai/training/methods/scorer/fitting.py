"""Fitting a scorer: the tracer's steps on many stacks at once, learning each question in turn."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import nn
from torch.nn import functional as F

from neuron_monai.tracing.default.candidates import Question, steps
from neuron_monai.tracing.default.scorer import Scorer
from neuron_monai.training.methods.scorer.answers import Answers
from neuron_monai.training.methods.scorer.examples import Example

#: Somas are too few for hidden layers, and get none.
HIDDEN = (32, 16)
#: The most rows that one stack gives to a question, so that dense ones do not decide everything.
ROWS_A_STACK = {"skeleton": 600, "forest": 600, "crossings": 20}
_LINKS = 60
_BATCH = 256
_PASSES = 4
_LEAST_STEPS = 1200
#: The noise added to features, which run from -2 to 2. Real stacks are never quite like ours.
_JITTER = 0.25


def fit_scorer(
    examples: Sequence[Example], seed: int = 0, say: Callable[[str], None] = lambda news: None
) -> Scorer:
    """A scorer that answers as the examples' gold trees do. `say` takes a line on each question."""
    rng, arrays = np.random.default_rng(seed), dict[str, np.ndarray]()
    scorer, answers = Scorer(arrays), [Answers(example.gold) for example in examples]
    asking = [steps(each.evidence, each.imaging) for each in examples]
    questions: list[Question] = [next(each) for each in asking]
    while questions:
        name, features, labels = questions[0].name, [], []
        most = ROWS_A_STACK.get(name, _LINKS)
        for question, answer in zip(questions, answers, strict=True):
            truth = answer(question)
            rows = rng.permutation(np.flatnonzero(~np.isnan(truth)))[:most]
            features.append(question.features[rows])
            labels.append(truth[rows])
        x, y = np.concatenate(features), np.concatenate(labels)
        if not len(y):
            # A question that never arose is answered with no.
            x, y = np.zeros((1, x.shape[1]), np.float32), np.zeros(1, np.float32)
        low, high = np.quantile(x[:: len(x) // 50_000 + 1], (0.002, 0.998), axis=0).astype(
            np.float32
        )
        arrays[f"{name}/low"], arrays[f"{name}/high"] = low, np.maximum(high, low + 0.1)
        torch.manual_seed(seed)
        layers = _learnt(
            torch.from_numpy(scorer.inputs(name, x)),
            torch.from_numpy(y),
            () if name == "somas" else HIDDEN,
        )
        for number, layer in enumerate(layers):
            arrays[f"{name}/weight{number}"] = layer.weight.detach().numpy().T.copy()
            arrays[f"{name}/bias{number}"] = layer.bias.detach().numpy()
        right = ((scorer(name, x) > 0.5) == y).mean()
        say(f"{name}: {len(y):,} examples, {y.mean():.0%} true, {right:.1%} answered right")
        questions = _answered(asking, questions, scorer)
    return scorer


def _answered(asking: list, questions: list[Question], scorer: Scorer) -> list[Question]:
    """The next question of each stack; none after the last."""
    following: list[Question] = []
    while questions:
        question = questions.pop(0)
        try:
            following.append(asking[len(following)].send(scorer(question.name, question.features)))
        except StopIteration:
            return []
    return following


def _learnt(x: torch.Tensor, y: torch.Tensor, hidden: Sequence[int]) -> list[nn.Linear]:
    sizes = (x.shape[1], *hidden, 1)
    layers = [nn.Linear(*pair) for pair in pairwise(sizes)]
    network = nn.Sequential(*[part for layer in layers for part in (nn.ReLU(), layer)][1:])
    count = max(_PASSES * len(x) // _BATCH, _LEAST_STEPS)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 8e-3, total_steps=count, pct_start=0.1
    )
    # The fewer the examples, the more they are shaken.
    jitter = _JITTER * (1.4 if len(x) < 5000 else 1) * torch.randn(8 * _BATCH, x.shape[1])
    for step in range(count):
        rows = torch.randint(len(x), (_BATCH,))
        logits = network(x[rows] + jitter[step * 37 % (7 * _BATCH) :][:_BATCH])[:, 0]
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(logits, y[rows]).backward()
        optimizer.step()
        schedule.step()
    return layers
