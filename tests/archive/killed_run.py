"""A run for the tests to kill. Each solve logs its input, and one of them kills the run.

Usage: killed_run.py FOLDER CORES CALL
"""

import os
import signal
import sys
import time
from pathlib import Path

import pymc as pm

import pymc_mismc as mi

if __name__ == "__main__":
    folder, cores, last, run = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), os.getpid()

    @mi.resolution_op(signature="()->()", archive=folder / "solves.db")
    def solve(index, x):
        time.sleep(0.1)
        # Lines of one width let each call tell its own number, even beside other workers.
        with (folder / "calls.log").open("ab", buffering=0) as log:
            width = log.write(f"{float(x)!r:30}\n".encode())
            number = log.tell() // width
        if number == last:
            time.sleep(3)
            os.kill(run, signal.SIGKILL)
            time.sleep(600)
        return x + 4.0**-index

    with pm.Model():
        pm.Normal("y", solve(mi.Resolution("alpha", 0), pm.Normal("x")), 0.5, observed=1.0)
        mi.sample_rmismc(cores=cores, random_seed=1)
