"""Commission many rigs drawn at random, in virtual time: `python -m tests.support.commission_family --rigs 50`."""

import argparse
import multiprocessing
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from surgeline.commissioning.procedure import summary
from surgeline.commissioning.procedure.surge_line import surge_flow
from surgeline_core.config.load import load_config
from surgeline_core.realtime.setup import keep_blas_to_one_thread
from tests.support.lab_commissioning import LabPlant, LabRun, drawn_rig
from tests.support.lab_rig import LabTrial, data_sheet_in


def commission(data_sheet, seed):
    """Returns whether the rig was commissioned as it should be, and a line of figures."""
    began = time.perf_counter()
    hardware, sheet = drawn_rig(seed)
    config, run = load_config(str(data_sheet)).with_settings(sheet), LabRun(LabPlant(**hardware))
    with TemporaryDirectory() as folder:
        findings = run.run(config, Path(folder))
    minutes = (run.plant.time + time.perf_counter() - began) / 60
    line = f"{seed:>3} {minutes:4.1f} min  cycles {run.cycles_by_speed} + {run.other_cycles}"
    if findings.error:
        return False, f"{line}  {summary.outcome(findings)}"
    tuned = findings.tuning.derivation.config
    speeds = np.linspace(*config.model.speed_range, 25)
    errors = [surge_flow(tuned, speed) / surge_flow(config, speed) / hardware["surge_shift"] - 1 for speed in speeds]
    trial = LabTrial(tuned, **hardware)
    passed = max(map(abs, errors)) <= 0.05 and not (run.other_cycles or trial.surge_cycles)
    return passed, f"{line}  surge flow {100 * min(errors):+.1f} to {100 * max(errors):+.1f} %  trial: {trial}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, default=50)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    keep_blas_to_one_thread()
    count = 0
    with TemporaryDirectory() as folder, multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        seeds = range(options.first, options.first + options.rigs)
        for passed, line in pool.imap(partial(commission, data_sheet_in(Path(folder))), seeds):
            print("ok  " if passed else "FAIL", line, flush=True)
            count += passed
    print(f"{count} of {options.rigs} commissioned, with the surge flow within 5 % and no surge outside the surge test")
    return int(count < options.rigs)


if __name__ == "__main__":
    sys.exit(main())
