"""Samples a model whose solver lives behind a UM-Bridge server, here started on loopback."""

import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pymc as pm

import pymc_mismc as mi

DATA = [1.502, 1.5789, 1.5991, 1.6556]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def server(port):
    script = Path(__file__).with_name("umbridge_server.py")
    with subprocess.Popen([sys.executable, script, str(port)]) as process:
        try:
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


def build_model(solve):
    with pm.Model() as model:
        # The server has four meshes, so the target is the posterior on the finest.
        level = mi.Resolution("level", coarsest=0, finest=3, cost_rate=2)
        x = pm.Uniform("x", -1, 1, shape=2)
        pm.Normal("y", solve(level, x), 0.05, observed=DATA)
        pm.Deterministic("phi", (x**2).sum())
    return model


if __name__ == "__main__":
    with server(free_port()) as url:
        solve = mi.umbridge_op(url, "elliptic", lambda index: {"level": index})
        print(mi.summary(mi.sample_rmismc(build_model(solve), tolerance=5e-3, random_seed=1)))
