"""Trajectories that other programs made from a known kernel must give that kernel back."""

import kac_zwanzig
import numpy as np
import pytest

from hpccg import reconstruct
from tests.analysis.recordings import (
    DRIVE_LINES,
    System,
    assert_within_errors,
    quick_reducer,  # noqa: F401
)
from tests.readers.lammps import run_lammps

pytestmark = pytest.mark.filterwarnings("ignore::hpccg.DataWarning")

MASS, TEMPERATURE = 2.5, 0.7


def test_kac_zwanzig_gives_its_kernel_and_its_random_force():
    system = kac_zwanzig.System(kac_zwanzig.ohmic(eta=3.0, N=400), M=MASS, kT=TEMPERATURE)
    time = 0.05 * np.arange(1000)
    paths = system.trajectory(time, n_traj=300, seed=1, random_force=True)
    data = {"time": time, "velocity": paths.v, "force": MASS * paths.a}
    results = reconstruct(data, mass=MASS, max_lag=10, fluctuating_force=True)

    def kernel(t):
        return system.memory_kernel(t)[:, None, None]

    largest = 0.03 * system.memory_kernel_0
    assert_within_errors(results, "kernel", kernel, largest, projector="mori")
    assert_within_errors(
        results,
        "noise_correlation",
        lambda t: TEMPERATURE / MASS * kernel(t),
        largest * TEMPERATURE / MASS,
        until=3,
        projector="mori",
    )
    # Up to max_lag the memory reaches back to t = 0, as it does in the exact equation.
    eta = results["recorded_fluctuating_force"].values.reshape(paths.F.shape)
    miss = MASS * eta[:, :200] - paths.F[:, :200]
    assert miss.std() < 0.03 * paths.F.std()

    alone = reconstruct({"time": time, "velocity": paths.v}, mass=MASS, max_lag=10)
    assert_within_errors(alone, "kernel", kernel, 2 * largest, projector="mori")


#: dz = −A z dt + B dW for z = (√m v, s), with a covariance C that is no multiple of the identity.
A = np.array([[1.0, -1.5], [0.8, 2.0]])
C = 0.04 * np.array([[1.2, 0.5], [0.5, 2.0]])


def test_lammps_fix_gle_with_the_documented_drive_gives_the_kernel_that_went_in(tmp_path):
    np.savetxt(tmp_path / "A.txt", A)
    np.savetxt(tmp_path / "C.txt", C)
    script = f"""
        dimension 2
        atom_modify map yes
        region box block 0 50 0 50 -1 1
        create_box 1 box
        create_atoms 1 random 100 1 NULL
        mass 1 {MASS}
        group tracer type 1
        timestep 0.01
        fix bath all gle 1 1 1 31 A.txt noneq C.txt
        run 1000
        {DRIVE_LINES}
        fix plane all enforce2d
        run 12000
    """
    run_lammps(script, tmp_path)
    results = reconstruct(
        tmp_path / "tracer.dump",
        dt=0.01,
        velocity="vx,vy",
        drive="f_drive[1],f_drive[2]",
        max_lag=4,
    )
    truth = System(-A, np.linalg.cholesky(A @ C + C @ A.T) / np.sqrt(MASS))

    def kernel(t):
        return truth.kernel(t) * np.eye(2)

    def correlation(t):
        return truth.correlation(t) * np.eye(2)

    assert_within_errors(results, "kernel", kernel, 0.02, size=np.median, projector="oblique")
    assert_within_errors(results, "frequency_matrix", -np.eye(2), 0.1, projector="oblique")
    assert_within_errors(results, "velocity_correlation", correlation, 0.001, source="measured")
    # With white noise on V the error of K(0) is wide. Yet the oblique kernel is close, and Mori's
    # is not.
    miss = abs(results["kernel"] - kernel(results["time"])).max(["time", "alpha", "beta"])
    assert miss.sel(projector="oblique") < 0.1
    assert miss.sel(projector="mori") > 0.5
