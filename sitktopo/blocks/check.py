"""The certificate of a field, joined from those of its blocks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from sitktopo.blocks.budget import Budget
from sitktopo.blocks.runner import Job, Progress, Read, Runner
from sitktopo.core.box import Box
from sitktopo.core.field import Bounds, Field
from sitktopo.core.spline import Spline
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.io.stores import FieldStore, StoredForm
from sitktopo.jacobian.boundary import Outline
from sitktopo.jacobian.certificate import NOTHING_TO_JUDGE, Certificate, Findings, examine, refuse_non_finite
from sitktopo.report import TopologyReport

# It runs on the worker, with each block and its certificate, and its result goes to the driver.
Inspection = Callable[[Field, Certificate], Any]


class Survey(NamedTuple):
    report: TopologyReport
    mirrored: bool
    inspections: list[Any]


def survey(
    store: FieldStore,
    bounds: Bounds,
    budget: Budget,
    runner: Runner,
    progress: Progress,
    blocks: Sequence[Box] | None = None,
    inspect: Inspection | None = None,
) -> Survey:
    """The verdict, the counts and the witness are those of the field in memory."""
    boxes = blocks or budget.blocks()

    def on_each(work: Callable[..., Any], progress: Progress = lambda share: None) -> list[Any]:
        jobs = [Job(partial(work, store.form, box), store.excerpt(box), budget.need(box.nodes)) for box in boxes]
        return runner.run(jobs, progress)

    parts, outlines, inspections = zip(*on_each(partial(_check, bounds, inspect), progress), strict=True)
    findings = Findings.joined(parts)
    if not findings.judged:
        raise InputError(NOTHING_TO_JUDGE)
    report = findings.report(bounds)
    if all(outlines):
        is_proved = Outline.joined(outlines).is_one_to_one(lambda: Outline.joined(on_each(_inner_outline)))
        report = replace(report, one_to_one=is_proved)
    return Survey(report, findings.mirrored, list(inspections))


def _check(
    bounds: Bounds, inspect: Inspection | None, form: StoredForm, box: Box, read: Read, workers: Workers
) -> tuple[Findings, Outline | None, Any]:
    """The outline is None unless J is positive throughout."""
    field = form.field(read(), box)
    findings, certificate = examine(field, bounds, workers)
    if findings.undefined:
        refuse_non_finite(field, None, "Replace it, or mask it out.")
    is_positive = certificate.report.certified and not findings.undefined
    outline = Outline.of(Spline(field, 1)).boxed() if is_positive else None
    return findings, outline, inspect and inspect(field, certificate)


def _inner_outline(form: StoredForm, box: Box, read: Read, workers: Workers) -> Outline:
    return Outline.inside(form.field(read(), box), Outline.boxed).boxed()
