from types import SimpleNamespace

import numpy as np
import pytest

from pymc_mismc._search.curvature import quadratics


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_cliff_that_overflows_gives_no_step_and_no_warning(has_gradient):
    cliff = SimpleNamespace(
        has_gradient=has_gradient,
        log_posteriors=lambda x: np.where(x[..., 0] > 0, -1e308, -(x[..., 0] ** 2)),
        gradients=lambda x: np.where(x > 0, -1e308, -2 * x),
    )
    slopes, curvatures = quadratics(cliff, np.array([[0.0], [-1.0]]), np.ones((2, 1, 1)))
    np.testing.assert_allclose(slopes.ravel(), [0, 2])
    np.testing.assert_allclose(curvatures.ravel(), [1, 2])
