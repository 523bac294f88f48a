"""The last stage: the shards of each point to its results, and all points to one dataset."""

import json
import platform
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib.metadata import version

import numpy as np
import xarray as xr

from hpccg.analysis.settings import Settings
from hpccg.campaign.closure_plan import Stored
from hpccg.campaign.sampling import SamplingPlan
from hpccg.campaign.series import Series
from hpccg.campaign.store import Store
from hpccg.campaign.tasks import MergedSegments, Receipt, Task, merge_shards, read_all, roots
from hpccg.core.diagnostic import Diagnostic
from hpccg.core.errors import InputError, RunError
from hpccg.core.forking import using_cores
from hpccg.measure.blocks import Blocks
from hpccg.measure.displacements import RESPONSE, own_response
from hpccg.measure.measurements import Instrument, Measurements, Overdamped, by_section
from hpccg.results.points import combine
from hpccg.study.study import Study
from hpccg.study.system import System

#: A rough duration of the analysis of one point.
ANALYSIS_SECONDS = 10.0

#: The attributes of the results that differ between two runs of one study.
TIMINGS = ("kernel_seconds", "sampling_seconds", "analysis_seconds", "wall_seconds")


@dataclass(frozen=True)
class Reduction(Task):
    """The analysis of one point. It stores nothing: its results go to the driver.

    If `partial`, it takes whichever shards are there, and asks for no others.
    """

    plan: SamplingPlan
    settings: Settings
    partial: bool = False
    #: How many cores it may use. Its results do not depend on that.
    cores: int = 1
    title = "analysis"
    seconds = ANALYSIS_SECONDS

    @property
    def system(self) -> System:
        return self.plan.system

    @property
    def name(self) -> str:
        return f"analysis-{self.system.index}"

    @cached_property
    def inputs(self) -> Sequence[Task]:
        return () if self.partial else self.plan.shards()

    def perform(self, store: Store) -> Receipt:
        start = time.perf_counter()
        with using_cores(self.cores):
            results = self.compute(store)
        seconds = results.attrs["analysis_seconds"] = time.perf_counter() - start
        return Receipt(seconds, results=results)

    def compute(self, store: Store) -> xr.Dataset:
        # Not at the top, since workers cannot start until the driver has done its imports.
        from hpccg.analysis.checks.pushing import pushing_checks
        from hpccg.analysis.closure import TestedClosure
        from hpccg.analysis.landscape.closure import PlacedClosure
        from hpccg.analysis.reduce import reduce
        from hpccg.campaign.landscape import PlacedClosurePlan, coordinate
        from hpccg.measure.confinement import confinement

        plan = self.plan
        found = [(series, self._blocks(store, series)) for series in plan.series]
        if found[0][1] is None:
            return xr.Dataset()
        measured = [(series, blocks) for series, blocks in found if blocks is not None]
        read = store.find if self.partial else store.read
        excerpt = next((read(task.name) for task in plan.excerpts), None)
        measurements = _measurements(plan, measured, excerpt)
        if plan.survey:
            by_kind = {series.experiment.kind: blocks for series, blocks in measured}
            if "landscape" not in by_kind or (survey := read(plan.survey.name)) is None:
                return xr.Dataset()
            known = coordinate(self.system.model, plan.series[0].experiment.stride, survey, by_kind)
            measurements = replace(measurements, landscape=known)
        seed = int(self.system.stream("analysis").generate_state(1)[0])
        learned = plan.closure.stored(read) if plan.closure else None
        closure: TestedClosure | PlacedClosure | None = None
        if isinstance(plan.closure, PlacedClosurePlan) and learned:
            closure = PlacedClosure(plan.closure.laws(read), seed)
        elif learned:
            closure = TestedClosure(*learned)
        diagnostics = (*plan.diagnostics, self._completeness(measured, learned))
        diagnostics += tuple(pushing_checks(measurements, self.system.model.thermostat_share))
        if excerpt is not None:
            path = np.cumsum(excerpt["velocity"].values, axis=0)
            diagnostics += tuple(confinement([path], "analysis.landscape = true", False))
        try:
            results = reduce(
                measurements, self.settings, seed, diagnostics=diagnostics, closure=closure
            )
        except InputError as error:  # The study was sound; it is the samples that fell short.
            raise RunError(str(error)) from error
        spent = {key: sum(blocks.attrs[key] for _, blocks in measured) for key in TIMINGS[:2]}
        units = self.system.model.units
        return results.assign_attrs(spent | ({"units": units} if units else {}))

    def _blocks(self, store: Store, series: Series) -> Blocks | None:
        nodes = roots(series)
        shards = list(_salvage(store, nodes)) if self.partial else read_all(store, nodes)
        return merge_shards(shards) if shards else None

    def _completeness(
        self, measured: Sequence[tuple[Series, Blocks]], learned: Stored | None
    ) -> Diagnostic:
        plan = self.plan
        planned = sum(series.steps for series in plan.expected)
        sampled = sum(int(blocks["weight"].sum()) for _, blocks in measured)
        is_untested = False
        if plan.closure and learned:
            sampled += plan.closure.exploration.steps
            is_untested = len(learned[1]) < len(plan.closure.trials)
        share = sampled / planned
        if plan.questions or is_untested:  # More may be planned once questions are answered.
            share = min(share, 0.99)
        advice = f"the run has only {share:.0%} of its steps; continue it with hpccg run"
        return Diagnostic.at_least("share of steps sampled", share, 1, advice)


def _salvage(store: Store, nodes: Sequence[Task]) -> Iterator[xr.Dataset]:
    """Yield what is stored of some nodes: each one itself, or else its parts."""
    for node in nodes:
        if (shard := store.find(node.name)) is not None:
            yield shard
        elif isinstance(node, MergedSegments) and (parts := list(_salvage(store, node.inputs))):
            yield merge_shards(parts)


def _measurements(
    plan: SamplingPlan, measured: Sequence[tuple[Series, Blocks]], excerpt: xr.Dataset | None
) -> Measurements:
    model = plan.system.model
    linear = (pair for pair in measured if pair[0].experiment.kind not in ("landscape", "pushed"))
    sections = by_section((s.experiment, s.strength, blocks) for s, blocks in linear)
    if plan.own_response_lags:
        sections["driven"] = own_response(sections["correlation"], plan.own_response_lags)
    sections["correlation"] = sections["correlation"].drop_vars(RESPONSE, errors="ignore")
    return Measurements(
        overdamped=Overdamped(kT=model.kT or None) if model.overdamped else None,
        mass=model.mass,
        symmetry=model.symmetry,
        smooth=model.smooth,
        linear=model.linear,
        instrument=Instrument(differenced=model.overdamped, has_error=model.imprinted),
        excerpt=excerpt,
        **sections,
    )


def assemble(study: Study, points: dict[int, xr.Dataset], wall_seconds: float) -> xr.Dataset:
    """Return the results of all points, by index, as one dataset that says how it was made."""
    analysed = [(s.coordinates, points[s.index]) for s in study.systems if points[s.index]]
    if not analysed:
        raise InputError("the run holds no usable correlation samples yet; let it run for longer")
    spent = {key: sum(point.attrs.pop(key) for _, point in analysed) for key in TIMINGS[:3]}
    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "numba", "xarray"))
    return combine(analysed).assign_attrs(
        study=json.dumps(study.table()),
        seed=str(study.file.seed),
        model_version=study.systems[0].version,
        **({} if study.source is None else {"model_source": study.model_text}),
        software=", ".join([f"python {platform.python_version()}", *libraries]),
        **spent,
        wall_seconds=wall_seconds,
    )
