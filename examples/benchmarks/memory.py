"""The peak memory of a pines run at the largest indices that the default limits allow."""

import resource

from common import QUIET

# isort: split
import pines_cox
import pines_data

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._planning.plan import parts_of
from pymc_mismc._smc.increment import Task, run_task

if __name__ == "__main__":
    model = pines_cox.build_model(pines_data.simulate())
    for path in ("fitted", "prior"):
        options = {"particles": 1000, "path": path, "start_index": 5, "random_seed": 1}
        plan = mi.sample_rmismc(model, dry_run=True, **options, **QUIET)
        findings, top = parts_of(plan)[0], max(map(sum, plan.table.index))
        # A run draws these once in a great while, so their tasks are run directly.
        for index in [(top - 5, 5), (top - top // 2, top // 2)]:
            task = Task(index, 1, plan.min_particles, 1, (1,))
            run_task(ModelTarget(model), findings.path, findings.centre, task)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            print(f"{path} path, index {index}: the process has peaked at {peak:.0f} MB")
