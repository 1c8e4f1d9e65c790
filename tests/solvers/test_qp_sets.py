"""The public QP sets at default settings, where their files lie beside the checkout."""

import numpy as np
import pytest

import dmpc
from tests.support import qp_sets


@pytest.mark.parametrize("path", qp_sets.files(), ids=lambda path: path.stem)
def test_optimum(path):
    case = qp_sets.load(path)
    result = dmpc.solve(dmpc.Problem.from_qp(**case.arguments))
    assert result.status == "solved"
    assert case.error(result.z) < 1e-5
    assert case.violation(result.z) < 1e-6
    assert np.all(result.mu >= 0)
