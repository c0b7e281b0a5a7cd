"""Tracing one stack at many sensitivities, with one pass of the network."""

import weakref
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from neuron_monai.engine.resources import Resources
from neuron_monai.engine.work_folder import Results
from neuron_monai.io import Stack
from neuron_monai.morphology import Tree
from neuron_monai.pipeline.block_work import BlockWork, Progress
from neuron_monai.pipeline.models import Mapper
from neuron_monai.pipeline.stack_job import Job, Kept
from neuron_monai.pipeline.trace_stack import Settings


class Retracer:
    """Keeps a stack's evidence: in memory, or for a large stack in a temporary work folder.

    Attributes:
        ready: whether the evidence is all there.
    """

    def __init__(self, stack: Stack, settings: Settings) -> None:
        self._settings, self.ready = settings, False
        self._job = _KeepingJob(settings.job(stack, Resources()))
        weakref.finalize(self, self._job.close)

    def trace(self, sensitivity: float, progress: Progress | None = None) -> Tree:
        """What `trace` gives. An error raised by `progress` stops it, and keeps finished blocks."""
        self._job.listener = progress
        tree = replace(self._settings, sensitivity=sensitivity).trace(self._job).tree
        self.ready = True
        return tree


class _KeepingJob(Job):
    """A job that plans and runs each piece of work once, however often it is asked."""

    def __init__(self, job: Job) -> None:
        super().__init__(job.stack, job.region, job.resources, self._report)
        self.listener: Progress | None = None
        self._plans: dict[Hashable, BlockWork] = {}
        self._results: dict[str, Results | Kept] = {}

    def _report(self, share: float) -> None:
        if self.listener:
            self.listener(share)

    def plan(self, mapper: Mapper, *args: Any, **kwargs: Any) -> BlockWork:
        key = (mapper.key, args, tuple(kwargs.items()))
        if key not in self._plans:
            self._plans[key] = super().plan(mapper, *args, **kwargs)
        return self._plans[key]

    def run(self, work: BlockWork, progress: Progress) -> Results | Kept:
        if work.recipe not in self._results:
            self._results[work.recipe] = super().run(work, progress)
        return self._results[work.recipe]
