"""The frozen plan of a run."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import ConvergenceWarning, IndexSetWarning
from pymc_mismc._core.index_sets import TensorProduct
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import Quotas, planned_solves, planned_work
from pymc_mismc._planning.settings import Goal, Scheme, Tuning, slow_variance_message
from pymc_mismc._smc.coupling import Tally


@dataclass(frozen=True)
class Arguments:
    """The call that made a plan."""

    goal: Goal
    tuning: Tuning
    scheme: Scheme
    var_names: tuple[str, ...] | None


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """All that the pilot chose, and the size of the run.

    A sampler returns one when called with ``dry_run=True``, and runs one given as `plan`
    without a new pilot. Print it to see the expected solves at each index. A plan stays
    valid after `pm.set_data`. It loses efficiency as the posterior moves, and the run warns once
    it no longer fits. If an emulated op gets other data, the pilot runs anew.
    """

    _findings: Findings
    _arguments: Arguments
    _min_particles: int
    _quotas: Quotas
    _pilot: Tally

    @property
    def start_index(self) -> int | Index:
        """Where the telescoping sum starts."""
        return self._findings.lattice.label(self._findings.start)

    @property
    def particles(self) -> float:
        """The expected number of particles, at all indices together."""
        return float(self._quotas.particles.sum())

    @property
    def min_particles(self) -> int:
        """The size of the smallest batch."""
        return self._min_particles

    @property
    def temperatures(self) -> tuple[float, ...]:
        """The temperatures of the path, from 0 to 1."""
        return (0.0, *(stage.temperature for stage in self._findings.path.stages))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each index that may be drawn, with expected counts.

        The columns are `probability` (its share of the particles), `particles`, `batches`,
        `solves` (at all its corners) and `work` (in solves at the coarsest index). With an
        emulator, the first row is its level, one below the start, which takes no solves.
        """
        findings, quotas = self._findings, self._quotas
        lattice = findings.lattice
        real = np.array([index != lattice.emulated for index in quotas.indices])
        columns = {
            "probability": quotas.particles / quotas.particles.sum(),
            "particles": quotas.particles,
            "batches": quotas.batches,
            "solves": planned_solves(findings, quotas),
            "work": real * planned_work(findings, quotas),
        }
        labels = [lattice.label(index) for index in quotas.indices]
        return pd.DataFrame(columns, pd.Index(labels, name=lattice.name, tupleize_cols=False))

    def __repr__(self) -> str:
        findings, table = self._findings, self.table
        likely = table[table["batches"] >= 0.01]
        rates = np.round([findings.forecast.variance_rate, findings.forecast.bias_rate], 1).tolist()
        level = f", as index {findings.lattice.label(findings.base)}" * bool(findings.path.emulator)
        saved = self._quotas.particles[0] * findings.path.passes
        lines = [
            f"Plan for {'rMISMC' if self._arguments.scheme.randomized else 'MISMC'} from index "
            f"{self.start_index}: {self.particles:,.0f} particles, {table['solves'].sum():,.0f} "
            f"solves, roughly {table['work'].sum() * findings.seconds_per_work:.2g} s",
            f"Path: {describe_path(findings)}; at least {self.min_particles} particle(s) a batch",
            f"Rates: variance {rates[0]}, bias {rates[1]}, cost {list(findings.lattice.cost_rate)}",
            f"Pilot: {self._pilot.calls:,} solves, work {self._pilot.work:,.0f}"
            + f"; {findings.archived:,} more came from the archive" * bool(findings.seed_offset),
            *[f"Emulator{level}: {findings.emulation}"] * bool(findings.emulation),
            *[f"The emulator stands in for {saved:,.0f} solves"] * bool(level),
            likely.to_string(float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.3g}"),
        ]
        if len(likely) < len(table):
            chance = 1 - math.exp(likely["batches"].sum() - table["batches"].sum())
            finer = len(table) - len(likely)
            lines.append(f"The chance of any of {finer} finer indices is {chance:.1g}")
        return "\n".join(lines)


def parts_of(plan: Plan) -> tuple[Findings, Arguments, Tally]:
    return plan._findings, plan._arguments, plan._pilot


def describe_path(findings: Findings) -> str:
    path = findings.path
    origin = "the prior" if path.reference.fitted is None else "a fitted distribution"
    steps = f"{len(path.stages)} temperature(s) and {path.moves} move(s)"
    extras = {
        "an emulator": path.emulator is not None,
        "Sobol points": path.reference.sobol,
        "antithetic pairs": path.reference.antithetic,
        "recentred corners": path.reference.recentred,
    }
    used = [extra for extra in extras if extras[extra]]
    return ", with ".join([f"{steps if path.moves else 'one reweighting'} from {origin}", *used])


def check_fits(findings: Findings, target: Target) -> None:
    for what, planned, actual in [
        ("another Resolution", replace(findings.lattice, emulated=None), target.lattice),
        ("another set of variables", findings.quantities, target.quantities),
    ]:
        if planned != actual:
            raise ValueError(f"The plan was made for {what}. Make a new plan for this call.")
    if findings.dimension != target.dimension(findings.start):
        raise ValueError("The plan was made for other free variables. Make a new plan.")


def rate_diagnostics(findings: Findings, scheme: Scheme) -> list[Diagnostic]:
    lattice, rates, own = findings.lattice, findings.forecast.variance_rate, scheme.index_set
    if lattice.finest is not None:
        return []
    if scheme.randomized and np.any(np.less_equal(rates, lattice.cost_rate)):
        return [diagnostic(ConvergenceWarning, slow_variance_message(rates, lattice))]
    burden = np.sum(np.divide(lattice.cost_rate, lattice.bias_rate or findings.forecast.bias_rate))
    box = isinstance(own, TensorProduct) and np.greater(own.finest, findings.start).any()
    if box and burden > 2:
        message = (
            f"The sum of cost_rate / bias_rate is {burden:.2f}, above 2, so the finest corner of a "
            "tensor-product set costs more than all the rest. Use TotalDegree, or `sample_rmismc`."
        )
        return [diagnostic(IndexSetWarning, message)]
    return []
