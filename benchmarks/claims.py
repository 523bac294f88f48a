"""The tables of docs/paper.md, from a run of the study `paper` or `paper-literal`.

python benchmarks/claims.py runs/paper
"""

import json
import sys
from pathlib import Path

import numpy as np
import xarray as xr

from hpccg.report.notation import with_error

REFERENCE = Path(__file__).parents[1] / "tests" / "chiral_bath_reference.json"
XX, YX = {"alpha": 0, "beta": 0}, {"alpha": 1, "beta": 0}
ELEMENTS = {"xx": XX, "yx": YX}
SOURCES = {"measured": "bath", "oblique": "oblique", "mori": "Mori"}
PROJECTORS = {"oblique": "oblique", "mori": "Mori"}


def estimate(point, name, **where):
    """Return a value and its error, between the stored times if need be."""
    both = point[[name, f"{name}_error"]]
    if "time" in where:
        both = both.interp(time=where.pop("time"))
    return [part.values[()] for part in both.sel(where).values()]


def largest(point, name, unit=1.0, **where):
    """Return the largest element of a curve in size, and its error."""
    value, error = estimate(point, name, **where)
    index = np.nanargmax(np.abs(value))
    return with_error(abs(value.flat[index]) / unit, error.flat[index] / unit)


def miss(point, name, source, target):
    return float(abs(point[name].sel(source=source) - target).max())


def curve_claims(point):
    measured = point["velocity_correlation"].sel(source="measured")
    variance = measured.isel(time=0).sel(XX).item()
    for source, title in PROJECTORS.items():
        share = miss(point, "velocity_correlation", source, measured) / variance
        yield f"miss of C / C(0), {title}", f"{share:.1%}"
    chiral = largest(point, "velocity_correlation", variance, source="measured", **YX)
    yield "C_yx / C(0), bath", chiral
    response = point["response"].sel(source="measured")
    yield "miss of χ, oblique", f"{miss(point, 'response', 'oblique', response):.3f}"
    yield "χ − C C(0)⁻¹, bath", largest(point, "first_fdr_violation", source="measured")
    yield "χ − C C(0)⁻¹, Mori", f"{abs(point['first_fdr_violation'].sel(source='mori')).max():.0e}"
    for projector, title in PROJECTORS.items():
        kernel = estimate(point, "kernel", projector=projector, time=0, **XX)
        yield f"K_xx(0), {title}", with_error(*kernel)
        unit = kernel[0] * variance
        violation = largest(point, "second_fdr_violation", unit, projector=projector)
        yield f"(C^η − K C(0)) / K(0) C(0), {title}", violation
    yield "Ω_yx, Mori", with_error(*estimate(point, "frequency_matrix", projector="mori", **YX))


def by_source(point, title, name, **where):
    for source, label in SOURCES.items():
        yield f"{title}, {label}", with_error(*estimate(point, name, source=source, **where))


def trap_claims(point):
    for stiffness in point["stiffness"].values[[0, -1]]:
        title = f"ω_t, k = {stiffness:g}"
        yield from by_source(point, title, "chiral_frequency", stiffness=stiffness)
    for stiffness in point["stiffness"].values[[1, -1]]:
        title = f"⟨x²⟩, k = {stiffness:g}"
        yield from by_source(point, title, "position_variance", stiffness=stiffness)


def pull_claims(point):
    yield from by_source(point, "μ_xx", "mobility", **XX)
    yield from by_source(point, "tan φ_H", "hall_tangent")
    yield (
        "odd diffusivity, bath",
        with_error(*estimate(point, "odd_diffusivity", source="measured")),
    )


def against_reference(point, reference):
    """Yield each quantity's distance from the reference, in combined standard errors."""

    def scores(pairs, name, **where):
        (value, error), (known, known_error) = estimate(point, name, **where), np.transpose(pairs)
        return (value - known)[known_error > 0] / np.hypot(error, known_error)[known_error > 0]

    def curve(key, name, **where):
        time = reference[key]["time"]
        for element, index in ELEMENTS.items():
            yield scores(reference[key][element], name, time=time, **index, **where)

    bath = {"source": "measured"}
    yield from curve("velocity_correlation", "velocity_correlation", **bath)
    yield from curve("response_from_twins", "response", **bath)
    yield from curve("response_from_drive", "response", **bath)
    yield scores([reference["force_variance"]], "force_correlation", time=0, **XX)
    yield scores([reference["force_velocity_yx_at_0"]], "force_velocity_correlation", time=0, **YX)
    yield scores([reference["oblique_kernel_xx_at_0"]], "kernel", time=0, projector="oblique", **XX)
    for element, index in ELEMENTS.items():
        yield scores([reference["mobility"][element]], "mobility", **bath, **index)
    yield scores([reference["hall_tangent"]], "hall_tangent", **bath)
    for name in "chiral_frequency", "position_variance":
        stiffness = [float(key) for key in reference[name]]
        yield scores(list(reference[name].values()), name, stiffness=stiffness, **bath)


def main(folder):
    results = xr.load_dataset(Path(folder) / "results.nc")
    if "omega" not in results.dims:
        results = results.expand_dims(omega=[json.loads(results.attrs["study"])["model"]["omega"]])
    points = {f"{omega:g}": results.sel(omega=omega) for omega in results["omega"].values}
    for claims in curve_claims, trap_claims, pull_claims:
        columns = [dict(claims(point)) for point in points.values()]
        print(f"| ω | {' | '.join(points)} |\n|---{'|---' * len(points)}|")
        for title in columns[0]:
            print(f"| {title} | {' | '.join(column[title] for column in columns)} |")
        print()
    print("| ω | values | rms distance | largest |\n|---|---|---|---|")
    for omega, reference in json.loads(REFERENCE.read_text())["omega"].items():
        if omega in points:
            scores = np.concatenate(list(against_reference(points[omega], reference)))
            rms = np.sqrt(np.mean(scores**2))
            print(f"| {omega} | {len(scores)} | {rms:.2f} | {abs(scores).max():.1f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
