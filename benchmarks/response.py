"""CPU time to a response error of 0.005 at every lag up to 5, at ω = 5.

Each estimator runs for some seconds. Its time is scaled by (largest error / 0.005)², as block
errors fall with the square root of the time. The errors are those of the raw estimates, before
any fit, and both estimators use the model's isotropy.
"""

import time

import numpy as np

from hpccg import ChiralBath
from hpccg.measure.blocks import standard_error
from hpccg.measure.experiments import Drive, Twins
from hpccg.measure.pilot import run_pilot

TARGET, STRIDE, LAGS, BLOCKS = 0.005, 10, 501, 400
STEPS = 6 * 10**7
TWIN_SHARE = 0.1  # of the drive's cost, which the default adds in short twins


def seconds_to_target(experiment, bath, seed):
    state = experiment.prepare(bath, seed)
    start = time.process_time()
    blocks = experiment.run(bath, state, STEPS, BLOCKS)[["response", "weight"]]
    seconds = time.process_time() - start
    tensor = blocks["response"].values
    blocks["response"].values = (tensor + tensor[..., ::-1, ::-1] * [[1, -1], [-1, 1]]) / 2
    return seconds * (float(standard_error(blocks)["response"].max()) / TARGET) ** 2


def main():
    bath, seeds = ChiralBath(omega=5), np.random.SeedSequence(1).spawn(3)
    bath.start(seeds[0])
    start = time.process_time()
    pilot = run_pilot(bath, seeds[0], STRIDE, LAGS, heating=0.03)
    driven = time.process_time() - start
    drive = Drive(STRIDE, LAGS, pilot.intensity)
    driven += (1 + TWIN_SHARE) * seconds_to_target(drive, bath, seeds[1])
    twins = seconds_to_target(Twins(STRIDE, LAGS, kick=0.5, literal=True), bath, seeds[2])
    print("| estimator | CPU seconds | ratio |\n|---|---|---|")
    print(f"| default: pilot, drive and short twins | {driven:.0f} | 1 |")
    print(f"| the paper's twins, kick 0.5 | {twins:.0f} | {twins / driven:.0f} |")


if __name__ == "__main__":
    main()
