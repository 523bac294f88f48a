"""What a study will cost, before it runs."""

from collections import defaultdict
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

from rich.filesize import decimal

from hpccg.campaign.clearing import dispensable
from hpccg.campaign.plan import plan_sampling
from hpccg.campaign.reduction import ANALYSIS_SECONDS
from hpccg.campaign.sampling import SamplingPlan
from hpccg.campaign.series import Series, blocks_for
from hpccg.campaign.side_runs import PilotRun
from hpccg.campaign.tasks import FAN_IN, FILE_SECONDS, MergedSegments, Segment, Task, roots
from hpccg.measure.experiments import piece_samples
from hpccg.models.base import State
from hpccg.study.study import Study

#: Python, the libraries and compiled code of a worker that holds no data.
WORKER_BYTES = 450 << 20
_TRAINING_BYTES = 300 << 20
_FILE_BYTES = 16 << 10
_TRIAL_SECONDS = 0.2
_PIECE_ARRAYS = 12


@dataclass(frozen=True)
class Row:
    """One experiment, summed over the sweep."""

    title: str
    steps: int
    tasks: int
    seconds: float


@dataclass(frozen=True)
class Estimate:
    """The work, and the room for it. With a target error, that of the first round only."""

    rows: list[Row]
    #: The most tasks that can run at once.
    width: int
    files: int
    disk_bytes: int
    worker_bytes: int
    points: int
    #: The sections that have a target error.
    open_ended: list[str]
    job_script: str = ""

    @property
    def seconds(self) -> float:
        """The time on one core like this one."""
        return sum(row.seconds for row in self.rows)

    def __repr__(self) -> str:
        total = Row("total", 0, sum(row.tasks for row in self.rows), self.seconds)
        width = max(len(row.title) for row in self.rows)
        return "\n".join(
            [
                f"{'':{width}}  {'steps':>8}  {'tasks':>7}  core-hours",
                *(
                    f"{row.title:{width}}  {f'{row.steps:.3g}' if row.steps else '':>8}  "
                    f"{row.tasks:7}  {row.seconds / 3600:10.3f}"
                    for row in (*self.rows, total)
                ),
                f"points:  {self.points}",
                f"time:    {self.seconds / 60:.1f} minutes on one core like this one",
                f"workers: up to {self.width} can be kept busy",
                f"memory:  about {decimal(self.worker_bytes, precision=0)} per worker",
                f"disk:    about {decimal(self.disk_bytes)} in {self.files} shards",
                *(
                    f"[{name}] has a target_error, so it may take more than is shown here"
                    for name in self.open_ended
                ),
                *([f"\njob script:\n{self.job_script}"] if self.job_script else []),
            ]
        )


def _plans(study: Study) -> list[SamplingPlan]:
    return [plan_sampling(study.file, system) for system in study.systems]


def longest_task_seconds(study: Study) -> float:
    """Return the rough duration of the longest task, which a worker must be able to outlive."""
    longest = ANALYSIS_SECONDS
    for plan in _plans(study):
        for series in plan.expected:
            ends = Segment(series, 0), Segment(series, series.count - 1)
            longest = max(longest, *(task.seconds for task in (*ends, *plan.questions)))
        longest = max([longest, *(task.seconds for task in _closure_tasks(plan))])
    return longest


def estimate(study: Study) -> Estimate:
    """Return a study's cost, from a short trial of each experiment on this machine."""
    plans = _plans(study)
    groups: dict[str, list[Series]] = defaultdict(list)
    for plan in plans:
        for series in plan.expected:
            groups[series.title].append(series)
    starts: dict[int, State] = {}
    slowness = {title: _slowness(one[len(one) // 2], starts) for title, one in groups.items()}
    rows = [_row(title, group, slowness[title]) for title, group in groups.items()]
    trials = [q for plan in plans for q in plan.questions if isinstance(q, PilotRun)]
    stretches = [excerpt for plan in plans for excerpt in plan.excerpts]
    small = [*trials, *stretches]
    seconds = sum(task.seconds for task in small) * slowness["correlation"]
    if small:
        rows.append(Row("pilots and excerpts", 0, len(small), seconds))
    if stages := [task for plan in plans for task in _closure_tasks(plan)]:
        rows.append(Row("training and tests", 0, len(stages), sum(one.seconds for one in stages)))
    rows.append(Row("analysis", 0, len(plans), ANALYSIS_SECONDS * len(plans)))
    every = [series for group in groups.values() for series in group]
    kept = [(series, *_stored(series)) for series in every]
    excerpts = sum(8 * a.samples * (1 + 2 * a.system.model.dimension) for a in stretches)
    files = sum(files for _, files, _ in kept) + len(small)
    data = sum(series.block_bytes() * blocks + series.row_bytes() for series, _, blocks in kept)
    # Merging holds the parts, their concatenation and its weighted copy.
    merging = max(3 * series.block_bytes() * min(blocks, 256) for series, _, blocks in kept)
    return Estimate(
        rows=rows,
        width=sum(series.chains for series in every),
        files=files,
        disk_bytes=data + files * _FILE_BYTES + excerpts,
        worker_bytes=WORKER_BYTES
        + max(merging, *map(_piece_bytes, every), _TRAINING_BYTES * bool(stages)),
        points=len(plans),
        open_ended=[name for name, one in study.file.sections().items() if one.target_error],
    )


def _closure_tasks(plan: SamplingPlan) -> list[Task]:
    """Return what follows the exploration, were its step the sampling interval."""
    if plan.closure is None:
        return []
    plan.closure.add_trials(plan.series)
    return plan.closure.stages()


def _piece_bytes(series: Series) -> int:
    """Return the memory for the samples of a crowd, which an engine and its worker both hold."""
    model = series.system.model
    values = piece_samples(model, series.experiment.lags) * model.dimension
    return 8 * _PIECE_ARRAYS * values * (model.tracer_count - 1)


def _row(title: str, group: Sequence[Series], slowness: float) -> Row:
    nominal = sum((series.runs + series.chains * series.settling) * series.cost for series in group)
    segments = sum(series.count for series in group)
    merged = [series for series in group if not series.experiment.keeps_rows]
    merges = sum(series.count // FAN_IN**level for series in merged for level in (1, 2, 3))
    seconds = nominal * slowness + 3 * FILE_SECONDS * segments
    return Row(title, sum(series.steps for series in group), segments + merges, seconds)


def _slowness(series: Series, starts: dict[int, State]) -> float:
    """Return the time that an experiment takes here, relative to the model's own guess.

    `starts` keeps the state of each point, since a start may take long.
    """
    experiment = series.experiment
    # A heavy model may need minutes for one block, so its trial measures fewer lags.
    affordable = int(experiment.lags * _TRIAL_SECONDS / (series.shortest * series.cost))
    trial = replace(experiment, lags=min(experiment.lags, max(8, affordable)))
    step_cost = series.cost / experiment.steps_per_run
    runs = max(trial.steps_per_block_min, int(_TRIAL_SECONDS / step_cost)) // trial.steps_per_run
    with series.system.opened() as model:
        if series.system.index not in starts:
            starts[series.system.index] = model.start(series.system.stream("calibration"))
        state = deepcopy(starts[series.system.index])
        trial.run(model, state, trial.steps_per_block_min, 1)  # Compiles.
        start = model.clock()
        trial.run(model, state, runs * trial.steps_per_run, 1)
        return (model.clock() - start) / (runs * trial.steps_per_run * step_cost)


def _stored(series: Series) -> tuple[int, int]:
    """Return how many files and blocks a finished series leaves."""
    files = blocks = 0
    nodes = roots(series)
    while nodes:
        node = nodes.pop()
        files += 1
        if isinstance(node, MergedSegments):
            blocks += 2 * blocks_for(node.index + 1)
            spent = dispensable(series, FAN_IN, node.index) if node.level == 1 else {}
            parts = enumerate(node.inputs, node.index * FAN_IN)
            nodes += [part for position, part in parts if position not in spent]
        elif isinstance(node, Segment):
            blocks += min(node.blocks, node.runs // series.shortest)
    return files, blocks
