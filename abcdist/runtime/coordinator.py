"""The coordinator: plan a stage, have the workers complete it, commit it, and plan the next.

A new run, a resumed one and a cluster job are all this loop. They differ in where the recorder's
history starts, and in the executor.
"""

from __future__ import annotations

import contextlib

from abcdist.analysis.predictive import predictive_sample
from abcdist.errors import AbcdistError
from abcdist.inference.stage import Sampler, Stage
from abcdist.inference.stopping import Stop
from abcdist.runtime.dispatcher import Dispatcher, Later
from abcdist.runtime.executors.base import Executor
from abcdist.runtime.pipeline import Pipeline
from abcdist.runtime.recorder import Recorder


class _Stopped(Exception):
    """A limit was reached inside a stage."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


def sample(sampler: Sampler, dispatcher: Dispatcher, recorder: Recorder) -> Stop:
    pipeline = Pipeline(sampler)
    while not isinstance(stage := pipeline.next_stage(recorder.history), Stop):
        try:
            _complete(stage, pipeline.later if sampler.looks_ahead else None, dispatcher, recorder)
        except _Stopped as stopped:
            return stage.explain(stopped.stop, dispatcher.run)
        recorder.commit(stage.population())
    return stage


def _complete(
    stage: Stage, later: Later | None, dispatcher: Dispatcher, recorder: Recorder
) -> None:
    def between_tasks() -> None:
        if stop := stage.limit() or recorder.out_of_time():
            raise _Stopped(stop)
        recorder.report(stage)

    with recorder.keeping(stage):
        dispatcher.run(stage, between_tasks, later)


def coordinate(
    sampler: Sampler,
    executor: Executor,
    recorder: Recorder,
    audit: contextlib.AbstractContextManager[None] | None = None,
) -> None:
    """Sample to the end, and record how that came about, whatever it was."""
    try:
        recorder.set_state("running")
        dispatcher = Dispatcher(executor)
        sampler.prepare()
        executor.start()
        recorder.start_clock(sampler.problem, dispatcher.standing)
        with audit or contextlib.nullcontext():
            try:
                stop = sample(sampler, dispatcher, recorder)
            finally:
                recorder.stop_clock()
                dispatcher.abandon()
                executor.settle()
        if arrays := predictive_sample(sampler.problem, recorder.record):
            recorder.keep_predictive(arrays)
    except BaseException as error:
        with contextlib.suppress(AbcdistError):  # closing the archive reports that
            if isinstance(error, KeyboardInterrupt):
                recorder.set_state("interrupted", str(error) or "interrupted by SIGINT")
            else:
                recorder.set_state("failed", str(error) or repr(error))
        raise
    asked_for_no_more = sampler.goal is None and bool(recorder.history)
    recorder.set_state("finished" if stop.reached or asked_for_no_more else "stopped", stop.reason)
