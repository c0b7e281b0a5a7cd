"""The starting model against what training made of it, each with the old scorer and a new one."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from neuron_monai.pipeline.models import Mapper, load_mapper
from neuron_monai.tracing.default.scorer import Scorer, load_scorer
from neuron_monai.tracing.default.tracer import trace_evidence
from neuron_monai.training.choice.scores import beats, left_out_f1
from neuron_monai.training.data.annotation import ALL_LEFT_OUT, Cut
from neuron_monai.training.data.lessons import Lesson
from neuron_monai.training.methods.scorer.refitting import Case, refit_scorer
from neuron_monai.training.new_bundles import blended, write_bundle

#: The most stacks that the scorer is refitted on. Every network must run on each.
_REFITTED_ON = 12


class Entry(NamedTuple):
    """A file of `weights`, a `scorer` unless it is the starting one, and each part's score."""

    name: str
    weights: Path
    scorer: Scorer | None
    scores: list[float]

    @property
    def mean(self) -> float:
        return float(np.mean(self.scores))


def hold_contest(
    source: Path,
    trained: Path,
    lessons: Sequence[Lesson],
    say: Callable[[str], None],
    device: str = "auto",
) -> tuple[Entry, Entry]:
    """The entries of the starting model and of the winner, which is that one unless it is beaten.

    Args:
        source: the starting bundle.
        trained: the weights after training.
        lessons: at least one has a part that was left out.
        say: takes a line on each entry.
    """
    say("tree_f1 on what was left out of training (the mean, and stack by stack):")
    entries = []
    for entry in _entries(source, trained, lessons, device):
        say(f"  {entry.mean:.3f}  {entry.name}  ({' '.join(f'{s:.2f}' for s in entry.scores)})")
        entries.append(entry)
    better = [entry for entry in entries if beats(entry.scores, entries[0].scores)]
    return entries[0], max(better, key=lambda entry: entry.mean, default=entries[0])


def verdict_on(start: Entry, winner: Entry) -> str:
    """What came of a contest, as a sentence."""
    if winner is start:
        return (
            f"Nothing clearly beat the starting model's tree_f1 of {start.mean:.3f}, "
            "so its weights and its scorer are kept"
        )
    return f"Kept {winner.name}: tree_f1 {start.mean:.3f} before, {winner.mean:.3f} after"


def scores_of(cases: Sequence[Case], scorer: Scorer) -> list[float]:
    """The score of each case that has a part left out."""
    return [
        left_out_f1(trace_evidence(case.evidence, case.imaging, scorer=scorer), case.annotation)
        for case in cases
        if case.annotation.cut != Cut()
    ]


def _entries(
    source: Path, trained: Path, lessons: Sequence[Lesson], device: str
) -> Iterator[Entry]:
    taught = [lesson for lesson in lessons if lesson.annotation.cut != ALL_LEFT_OUT][:_REFITTED_ON]
    lessons = [each for each in lessons if each in taught or each.annotation.cut != Cut()]
    own, start = source / "models" / "model.pt", load_scorer(source)
    networks = {
        "the starting weights": own,
        "weights half-way": blended(source, trained, 0.5),
        "the trained weights": trained,
    }
    for name, weights in networks.items():
        found = [lesson.evidence for lesson in lessons]
        if weights != own:
            with on_trial(source, weights, device) as mapper:
                found = [lesson.seen_by(mapper) for lesson in lessons]
        cases = [Case(e, x.imaging, x.annotation) for e, x in zip(found, lessons, strict=True)]
        yield Entry(name, weights, None, scores_of(cases, start))
        scorer = refit_scorer(start, [cases[lessons.index(lesson)] for lesson in taught])
        yield Entry(f"{name}, scorer refitted", weights, scorer, scores_of(cases, scorer))


@contextmanager
def on_trial(source: Path, weights: Path, device: str) -> Iterator[Mapper]:
    """A bundle with other weights, in the runtime that `trace` will use."""
    with tempfile.TemporaryDirectory() as scratch:
        write_bundle(source, weights, Path(scratch, "entry"), "On trial")
        yield load_mapper(Path(scratch, "entry"), device=device)
