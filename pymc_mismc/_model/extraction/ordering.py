"""Draws for a prior with an `ordered` transform, which PyMC's own draws ignore.

Few unsorted draws happen to be in order. So entries are drawn independently from the even
mixture of their laws and then sorted, which has a known density. Its ratio to PyMC's joins
the likelihood; for identical laws that is the constant 1 / n!.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Ordered
from pytensor.tensor.random.op import RandomVariable


def sorted_draw(given: Any, transform: Any, value: Any) -> tuple[Any, Any] | None:
    """The draw, and the log of PyMC's density over the draw's at `value`. None if no order."""
    *before, last = getattr(transform, "transform_list", [transform])
    op = given.owner.op
    if not isinstance(last, Ordered) or not isinstance(op, RandomVariable) or op.ndim_supp:
        return None
    alike = all(p.type.broadcastable[-1:] in ((), (True,)) for p in op.dist_params(given.owner))
    # Sorting has to commute with the other transforms, as bounds that differ would not.
    increasing = ("log", "logodds", *["interval"] * alike)
    if any(other.name not in increasing for other in before):
        return None
    count = value.shape[-1]
    log_ratio = -pt.gammaln(count + 1.0) * pt.prod(value.shape[:-1])
    if not alike:
        each = pm.logp(given, pt.moveaxis(value, -1, 0)[..., None])
        mixture = pt.logsumexp(each, axis=-1) - pt.log(count)
        log_ratio += pm.logp(given, value).sum() - mixture.sum()
        given = _mixture_draw(given)
    draw = pt.sort(given, axis=-1)
    return draw if last.ascending else draw[..., ::-1], log_ratio


def _mixture_draw(given: Any) -> Any:
    count = given.shape[-1]
    candidates = pt.moveaxis(change_dist_size(given, (count,), expand=True), 0, -2)
    chosen = pm.DiscreteUniform.dist(0, count - 1, size=given.shape)
    return pt.switch(pt.eq(pt.arange(count), chosen[..., None]), candidates, 0).sum(axis=-1)
