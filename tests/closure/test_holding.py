"""Holding a closure to the unforced motion, on a tracer in a magnetic field."""

from dataclasses import replace

import numpy as np
import pytest

import hpccg
from hpccg.closure.holding import holding
from hpccg.closure.memory import FILTERS
from hpccg.closure.model import ClosureModel
from hpccg.core.symmetry import Symmetry
from hpccg.measure.experiments import Correlation
from tests.closure.test_network import law_of, random_network

pytestmark = pytest.mark.xdist_group("closure")


def test_a_closure_that_is_hot_and_turns_too_fast_is_brought_back():
    step, friction, field = 0.1, 0.5, 0.5
    drift, seed = [[-friction, -field], [field, -friction]], np.random.SeedSequence(0)
    system, still = hpccg.LinearSDE(drift, np.eye(2), [0, 1], dt=step), Correlation(1, 5)
    unforced = still.run(system, still.prepare(system, seed), 4_000_000, 16)
    weights = random_network(2, Symmetry.PLANE, np.random.default_rng(1))
    law = law_of(2, Symmetry.PLANE, {name: 0 * values for name, values in weights.items()})
    factor, linear = np.exp(-friction * step + 1j * (field * step + 0.002)), 0 * law.linear
    linear[:, :: 2 * FILTERS] = [[factor.real, -factor.imag], [factor.imag, factor.real]]
    wrong = replace(law, linear=linear, spread=1.04 * np.sqrt(1 - abs(factor) ** 2) * np.eye(2))

    def motion(law):
        model = ClosureModel(law)
        v = model.advance(model.start(np.random.SeedSequence(2)), 2_000_000, 1).velocity @ [1, 1j]
        return v.var() / 2, np.angle(np.vdot(v[:-1], v[1:]))

    (hot, fast), (variance, turn) = map(motion, (wrong, holding(wrong, unforced, 2_000_000, seed)))
    # Their errors are 0.005 and 3·10⁻⁴.
    assert hot > 1.06 and variance == pytest.approx(1, abs=0.015)
    assert fast > field * step + 0.0015 and turn == pytest.approx(field * step, abs=8e-4)
