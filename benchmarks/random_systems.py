"""Hand random systems to `reconstruct`, over motion × degradation × drive, and judge the answers.

    python -m benchmarks.random_systems --systems 300
    python -m benchmarks.random_systems --seeds 3 17 --rows

Nothing of hpccg samples the systems or gives their exact answers. A seed fixes its whole run.
Seeds below 5000 are for tuning.
"""

import argparse
import itertools
import json
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import hpccg
from benchmarks.degrading import FORMS, averaged_curve, degrade, held_force, sines
from benchmarks.particles import Answers, DoubleWell, Particle, System, log_uniform
from benchmarks.wells import Well

__all__ = ["System", "Trial", "averaged_curve", "compare", "run"]

MOTIONS = ("inertial", "overdamped", "inertial-landscape", "overdamped-landscape")
DEGRADATIONS = ("blur", "noise", "gaps", "drift")
DRIVES = ("undriven", "random drive", "sines")
#: An answer is wrong if it is off by more than both of these.
ERRORS, SHARE = 4.0, 0.05
#: Well sampled: the fastest mode changes little in a row, and the slowest decays many times.
FINE, LONG = 0.3, 2000
FEWEST_ROWS, MOST_ROWS = 2000, 400_000
#: The lags, in units of the kernel's decay time, at which its miss over its error counts.
KERNEL_LAGS = np.array([0, 0.25, 0.5, 1, 2])


def motion_of(seed: int) -> str:
    """Return the kind of motion: a third each is inertial, overdamped and in a landscape."""
    return MOTIONS[(0, 1, 2, 0, 1, 3)[seed % 6]]


@dataclass(frozen=True)
class Trial:
    """A system, and the arguments with which it is handed over."""

    exact: Answers
    #: The motion, the form, the drive and each degradation, or "clean".
    labels: tuple[str, ...]
    description: str
    is_well_sampled: bool
    interval: float
    arguments: dict

    @classmethod
    def draw(cls, seed: int) -> "Trial":
        rng, motion = np.random.default_rng([21, seed]), motion_of(seed)
        form = _form(rng, motion)
        is_curve = form in ("correlation", "msd")
        driving = DRIVES[0 if is_curve else rng.choice(3, p=[0.5, 0.25, 0.25])]
        is_driven, is_double = driving != DRIVES[0], rng.random() < 0.4
        # Most systems span too many time scales to be well sampled in MOST_ROWS.
        aims_well = rng.random() < 0.5
        for _ in range(100 if aims_well else 1):
            particle, stated, name = _particle(rng, motion, is_driven, is_double)
            slowest, fastest = particle.rates
            if (finest := LONG * fastest / slowest / MOST_ROWS) < FINE:
                break
        if aims_well and finest < FINE:
            coarseness = log_uniform(rng, max(finest, 0.03), FINE)
            length = log_uniform(rng, 1.01 * LONG, 10 * LONG)
        else:
            coarseness, length = log_uniform(rng, 0.06, 1.5), log_uniform(rng, 300, 5 * LONG)
        interval = coarseness / fastest
        rows = np.clip(length / slowest / interval, FEWEST_ROWS, MOST_ROWS)
        most_tracks = rng.choice([1, 10, 100] if motion == "overdamped" else [1, 4, 20])
        tracks = int(np.clip(rows * interval * slowest / 100, 1, most_tracks))
        shape = tracks, int(rows / tracks)
        length = slowest * interval * np.prod(shape)

        drive, intensity = None, log_uniform(rng, 0.5, 2) ** 2 * particle.noise_intensity
        if driving == "random drive":
            drive = held_force(rng, shape, interval, intensity)
        elif driving == "sines":
            band = np.geomspace(slowest / 3, min(3 * fastest, 1.5 / interval), rng.integers(5, 9))
            drive = sines(rng, tracks, band * rng.uniform(0.92, 1.08, len(band)), intensity)
        recording = particle.record(rng, shape, interval, drive)

        is_held = "landscape" in motion or bool(particle.trap)
        sizes = _degradations(rng, form, recording, is_held)
        lags = np.clip(log_uniform(rng, 6, 30) / slowest / interval, 20, min(shape[1] / 2, 4000))
        arguments = degrade(recording, rng, form, lags=int(lags), **sizes) | stated
        if form == "msd":
            arguments[motion] = True
        details = [name, form, driving, *(f"{key} {size:.2g}" for key, size in sizes.items())]
        details += [f"{tracks} × {shape[1]} rows of {interval:.2g}"]
        details += [f"fastest rate {coarseness:.2g} a row", f"{length:.0f} slowest times"]
        return cls(
            particle.oblique if is_driven else particle.mori,
            (motion, form, driving, *(sizes or ["clean"])),
            f"{motion}: {', '.join(details)}",
            bool(coarseness <= FINE and length >= LONG),
            interval,
            arguments,
        )


def _form(rng: np.random.Generator, motion: str) -> str:
    """Return one of FORMS. Velocities need inertia, and no curve holds a landscape."""
    shares = {
        "inertial": [0.15, 0.15, 0.5, 0.1, 0.1],
        "overdamped": [0, 0, 0.85, 0, 0.15],
    }.get(motion, [0, 0, 1, 0, 0])
    return FORMS[rng.choice(len(FORMS), p=shares)]


def _particle(
    rng: np.random.Generator, motion: str, is_driven: bool, is_double: bool
) -> tuple[Particle | DoubleWell, dict, str]:
    """Return a particle, what `reconstruct` is told of it, and its description."""
    in_landscape, has_inertia = "landscape" in motion, "inertial" in motion
    mass, friction, kT = log_uniform(rng, 0.3, 3, 3)
    is_trapped = in_landscape or rng.random() < (0.3 if has_inertia else 0.5)
    stiffness = is_trapped * log_uniform(rng, 0.3, 6)
    stated = {"kT": kT, "landscape": True} if in_landscape else {}
    place = "harmonic well" if in_landscape else "trapped" if is_trapped else "free"
    if in_landscape and is_double:
        well = _double_well(rng, mass * has_inertia, friction, kT)
        name = f"double well of {well.barrier / kT:.2g} kT, {len(well.times)} modes"
        return DoubleWell(well), stated, name
    if has_inertia:
        system, trap = System.random(rng, is_thermal=is_trapped), mass * stiffness
        stated = stated or {"mass": mass} | ({"trap": trap} if trap else {})
        is_thermal = np.allclose(system.covariance, np.eye(len(system.drift)))
        name = f"{place}, {len(system.drift) - 1} hidden" + ", unlike temperatures" * (
            not is_thermal
        )
        name += ", plain friction" * bool(system.drift[0, 0])
        return Particle.inertial(system, mass, kT, trap), stated, name
    count, trap = rng.integers(3), friction * stiffness
    times = log_uniform(rng, 0.3, 3) * np.array([1, log_uniform(rng, 3, 10)])
    modes = tuple(zip(friction * log_uniform(rng, 0.3, 6, count), times[:count], strict=True))
    is_active = is_driven and not in_landscape and rng.random() < 0.6
    activity, persistence = log_uniform(rng, 0.3, 6, 2)
    active = (kT * friction * activity, persistence) if is_active else None
    stated = stated or {"kT": kT} | ({"trap": trap} if trap and rng.random() < 0.5 else {})
    name = place + " (stated)" * ("trap" in stated) + f", {count} modes" + ", active" * is_active
    return Particle.overdamped(friction, modes, kT, trap, active), stated, name


def _double_well(rng: np.random.Generator, mass: float, friction: float, kT: float) -> Well:
    """Return one of 1 to 3 kT, whose memory lasts about as long as the motion in a well."""
    barrier, count = kT * rng.uniform(1, 3), rng.integers(1 if mass else 0, 3)
    if mass:
        friction = np.sqrt(8 * barrier * mass) / 2
    own_time = friction / (8 * barrier)
    times = own_time * log_uniform(rng, 1, 6) * np.array([1, log_uniform(rng, 3, 6)])
    return Well(
        barrier,
        tilt=kT * rng.uniform(0, 0.3),
        mass=mass,
        kT=kT,
        instant=friction * (log_uniform(rng, 0.2, 1) * (rng.random() < 0.25) if mass else 1),
        frictions=tuple(friction * log_uniform(rng, 0.5, 3, count)),
        times=tuple(times[:count]),
    )


def _degradations(rng: np.random.Generator, form: str, recording, is_held: bool) -> dict:
    """Return the sizes of those that are drawn, each with probability 0.4."""
    position, interval = recording.position, recording.interval
    step, duration = np.diff(position).std(), interval * position.shape[1]
    # Within a track the stage moves about as far as the particle does by itself, or further.
    reach = position.std() if is_held else np.sqrt(np.mean(position**2) * 2)
    # With inertia the kernel is in the third differences, which are far smaller than a step.
    error = rng.uniform(0.2, 1) if recording.velocity is None else log_uniform(rng, 0.01, 0.2)
    sizes = {
        "blur": float(rng.choice([0.5, 1])),
        "noise": step * error,
        "gaps": rng.uniform(0.02, 0.1),
        "drift": rng.choice([-1, 1]) * log_uniform(rng, 1, 10) * reach / duration,
    }
    allowed = {"positions": DEGRADATIONS, "msd": DEGRADATIONS[:2]}.get(form, ())
    return {name: sizes[name] for name in allowed if rng.random() < 0.4}


@dataclass(frozen=True)
class Comparison:
    """One headline value beside the truth: arrays over its lags, or of length 1."""

    value: np.ndarray
    error: np.ndarray
    exact: np.ndarray
    #: What SHARE is a share of.
    size: float
    #: The entries whose miss over error enters the statistics.
    counted: np.ndarray

    @property
    def wrongness(self) -> float:
        """The largest miss, in units of what counts as wrong. A missing value is wrong."""
        allowed = np.fmax(ERRORS * self.error, SHARE * self.size)
        misses = np.abs(self.value - self.exact) / allowed
        return float(np.where(np.isnan(misses), np.inf, misses).max())

    @property
    def scores(self) -> np.ndarray:
        """Miss over error, except where truth, value and error are all zero."""
        miss, error = (self.value - self.exact)[self.counted], self.error[self.counted]
        with np.errstate(divide="ignore", invalid="ignore"):
            return (miss / error)[(miss != 0) | (error != 0)]


def compare(results: xr.Dataset, exact: Answers, interval: float) -> dict[str, Comparison]:
    """Return the mobility, the kernel and, without inertia, the instantaneous friction.

    They are those of the oblique GLE if there is one, and else of Mori's.
    """
    projector, times = results["projector"].values[-1], results["time"].values
    own = results.sel(source=projector, projector=projector)

    def beside(name: str, truth, least: float = 0.0, counted=(0,)) -> Comparison:
        truth = np.atleast_1d(truth)
        value, error = (
            own[one].values.ravel() if one in own else np.full(truth.shape, np.nan)
            for one in (name, f"{name}_error")
        )
        return Comparison(value, error, truth, max(np.abs(truth).max(), least), np.array(counted))

    kernel, lags = exact.kernel(times), KERNEL_LAGS * _decay_time(exact, interval)
    counted = np.unique(np.abs(times[:, None] - lags).argmin(axis=0))
    found = {"mobility": beside("mobility", exact.mobility)}
    if exact.friction is None:
        return found | {"kernel": beside("kernel", kernel, counted=counted)}
    # Where there is no kernel, a false one counts if it adds to the friction over all lags.
    found["kernel"] = beside("friction_kernel", kernel, exact.friction / times[-1], counted)
    return found | {"friction": beside("friction", exact.friction)}


def _decay_time(exact: Answers, interval: float) -> float:
    """Return ∫|K| dt / max |K|, or four frames if that is longer or there is no kernel."""
    times = interval * np.geomspace(0.01, 1e5, 2000)
    sizes = np.abs(exact.kernel(times))
    area = np.diff(times) @ sizes[1:]
    return max(area / sizes.max() if area else 0.0, 4 * interval)


@dataclass(frozen=True)
class Outcome:
    """One run. `failed` names the checks that failed, or gives the exception's message."""

    seed: int
    labels: tuple[str, ...]
    description: str
    is_well_sampled: bool
    failed: tuple[str, ...]
    cpu_seconds: float
    #: For each headline value: `Comparison.wrongness`, its scores, and its first entry in words.
    wrongness: dict[str, float] = field(default_factory=dict)
    scores: dict[str, list[float]] = field(default_factory=dict)
    values: dict[str, str] = field(default_factory=dict)

    @property
    def is_wrong(self) -> bool:
        return any(miss > 1 for miss in self.wrongness.values())

    def __str__(self) -> str:
        verdict = "fails " + "; ".join(self.failed) if self.failed else "passes"
        verdict += ", WRONG" * self.is_wrong + ", well sampled" * self.is_well_sampled
        lines = [f"seed {self.seed}, {self.description}", f"{verdict}; {self.cpu_seconds:.1f} s"]
        for name, words in self.values.items():
            scores = " ".join(f"{score:+.1f}" for score in self.scores[name])
            lines.append(
                f"{name} {words}; miss/error {scores}; {self.wrongness[name]:.2f} of wrong"
            )
        return "\n    ".join(lines)


def run(seed: int, **options) -> Outcome:
    """Draw, reconstruct and judge one system. `options` go to `reconstruct`."""
    start, trial = time.process_time(), Trial.draw(seed)
    outcome = partial(Outcome, seed, trial.labels, trial.description, trial.is_well_sampled)
    try:
        with warnings.catch_warnings(action="ignore", category=hpccg.DataWarning):
            results = hpccg.reconstruct(**trial.arguments, **options)
    except Exception as error:
        return outcome((f"{type(error).__name__}: {error}",), time.process_time() - start)
    failed = tuple(map(str, results["diagnostic"].values[results["diagnostic_passed"].values == 0]))
    if DRIVES[0] not in trial.labels and "oblique" not in results["projector"]:
        failed += ("no oblique GLE, although there is a drive",)
    found = compare(results, trial.exact, trial.interval)
    return outcome(
        failed,
        time.process_time() - start,
        {name: one.wrongness for name, one in found.items()},
        {name: one.scores.tolist() for name, one in found.items()},
        {
            name: f"{one.value[0]:.4g} ± {one.error[0]:.2g} for {one.exact[0]:.4g}"
            for name, one in found.items()
        },
    )


def _mean(outcomes: Sequence[Outcome], name: str, function) -> float:
    """Return the mean of a function of the scores, in which each run has the same weight."""
    scores = [np.array(one.scores.get(name, [])) for one in outcomes]
    means = [np.mean(function(one[~np.isnan(one)])) for one in scores if not np.isnan(one).all()]
    return np.mean(means) if means else np.nan


def _table(title: str, labels: Sequence[str], outcomes: Sequence[Outcome]) -> None:
    heads = [title, "runs", "pass", "of these, wrong", "well sampled", "of these, pass"]
    heads += ["rms miss/error", "mobility", "kernel", "friction", "95% intervals that hold"]
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for label in labels:
        runs = [one for one in outcomes if label in (*one.labels, "all")]
        passing = [one for one in runs if not one.failed]
        well = [one for one in runs if one.is_well_sampled]
        cells = [label, len(runs), len(passing), sum(one.is_wrong for one in passing)]
        cells += [len(well), sum(not one.failed for one in well)]
        squares = [_mean(passing, name, np.square) for name in ("mobility", "kernel", "friction")]
        held = [
            _mean(passing, name, lambda z: np.abs(z) <= 1.96) for name in ("mobility", "kernel")
        ]
        cells += [_number(np.sqrt(one), ".2f") for one in (np.mean(squares[:2]), *squares)]
        if runs:
            print(f"| {' | '.join(map(str, cells))} | {_number(np.mean(held), '.0%')} |")
    print()


def _number(value: float, style: str) -> str:
    return "" if np.isnan(value) else format(value, style)


def report(outcomes: Sequence[Outcome]) -> None:
    """Print the tables, in which the first rms pools mobility and kernel, and the bad runs."""
    _table("motion", (*MOTIONS, "all"), outcomes)
    _table("data", ("clean", *DEGRADATIONS, *DRIVES, *FORMS), outcomes)
    passing = [one for one in outcomes if not one.failed]
    lists = {
        "Wrong, although no check fails": [one for one in passing if one.is_wrong],
        "No check fails, but a value or its error is missing, and is left out of the rms": [
            one for one in passing if any(np.isnan(z).any() for z in one.scores.values())
        ],
        "Well sampled, but failing": [o for o in outcomes if o.is_well_sampled and o.failed],
    }
    for title, runs in lists.items():
        print(f"{title}: {len(runs)}", *runs, "", sep="\n")
    print(f"{np.mean([one.cpu_seconds for one in outcomes]):.1f} s of CPU a run")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--systems", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=5000)
    parser.add_argument("--seeds", type=int, nargs="+", help="run just these")
    parser.add_argument("--motion", choices=MOTIONS, nargs="+", default=MOTIONS)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rows", action="store_true", help="print every run as it ends")
    parser.add_argument("--save", type=Path, help="write every run to this file, as a line of JSON")
    parser.add_argument("--no-simulation", action="store_true", help="do not run the GLEs")
    options = parser.parse_args(arguments)
    seeds = options.seeds or itertools.count(options.first_seed)
    seeds = (seed for seed in seeds if motion_of(seed) in options.motion)
    seeds = list(itertools.islice(seeds, None if options.seeds else options.systems))
    one_run = partial(run, simulation_length=0) if options.no_simulation else run
    outcomes = []
    with ProcessPoolExecutor(options.workers) as pool:
        for outcome in (pool.map if options.workers > 1 else map)(one_run, seeds):
            outcomes.append(outcome)
            if options.rows:
                print(outcome, flush=True)
    if options.save:
        options.save.write_text("".join(json.dumps(asdict(one)) + "\n" for one in outcomes))
    report(outcomes)


if __name__ == "__main__":
    main()
