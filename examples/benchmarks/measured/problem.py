"""What the problems share: their form, a solver of linear ODEs, and a reader of their data."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from everyday_systems import compiled, normal_terms


@dataclass(frozen=True)
class Problem:
    """A solver of second order, its priors, and its likelihood, once for PyMC and once for NumPy.

    The first `inputs` priors are the solver's arguments. `observe(pm, outputs, variables)` declares
    the likelihood, and `log_density(outputs, variables)` gives it for rows of both.
    """

    solver: Callable
    priors: tuple
    inputs: int
    observe: Callable
    log_density: Callable
    data: np.ndarray
    coarsest: int
    finest: int  # the references extrapolate from this level and the one before

    def limit(self, p, effort=1):
        level = self.finest + int(np.log2(effort))
        return (4 * self.solver(level, p) - self.solver(level - 1, p)) / 3

    def log_likelihood(self, free, effort=1, level=None):
        """For rows of free variables, at infinite resolution unless `level` is given."""
        inputs = np.ascontiguousarray(free[:, : self.inputs])
        with np.errstate(all="ignore"):
            rows = [
                self.limit(p, effort) if level is None else self.solver(level, p) for p in inputs
            ]
            total = self.log_density(np.array(rows), free)
        return np.where(np.isfinite(total), total, -np.inf)

    def model(self, calls=None):
        """The PyMC model. Its solver counts its calls by level in the Counter `calls`."""
        import pymc as pm
        from checks.counting import counted_op

        import pymc_mismc as mi

        forward = counted_op(self.solver, Counter() if calls is None else calls)
        with pm.Model() as model:
            level = mi.Resolution("level", self.coarsest)
            free = [getattr(pm, p.law)(p.variable, **p.arguments) for p in self.priors]
            self.observe(pm, forward(level, pm.math.stack(free[: self.inputs])), free)
        return model


def table(source):
    """The numbers in the CSV file that is named after a module."""
    return np.genfromtxt(Path(source).with_suffix(".csv"), delimiter=",", skip_header=1)


def log_normal(errors, sd):
    return normal_terms(errors, sd).sum(axis=-1)


@compiled
def advance(rates, state, span, level):
    """Follow y' = rates @ y for `span`, in 2**level steps of Lobatto IIIC, which is L-stable."""
    step = rates * (span / 2.0**level)
    change = np.linalg.inv(np.eye(len(state)) - step + step @ step / 2).copy()
    for _ in range(level):
        change = change @ change
    return change @ state


@compiled
def trajectory(rates, state, times, level):
    """The states at `times`, from time 0, with 2**level steps between each and the next."""
    states, now = np.empty((len(times), len(state))), 0.0
    for row, time in enumerate(times):
        state, now = advance(rates, state, time - now, level), time
        states[row] = state
    return states
