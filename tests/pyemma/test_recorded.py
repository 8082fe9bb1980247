"""Our PyEMMA layer against the numbers of the real PyEMMA."""

import json
from pathlib import Path

import numpy as np
import pytest

from deeptime_revip.pyemma import msm, thermo
from tests.pyemma_reference.cases import CASES, connected

RECORDED = json.loads((Path(__file__).parents[1] / "pyemma_reference" / "recorded.json").read_text())


@pytest.mark.filterwarnings("ignore::deeptime_revip.DroppedStatesWarning", "ignore:2 lag")
@pytest.mark.parametrize(
    "name",
    [
        # Those cases stop after one iteration, since only the connected set is compared.
        pytest.param(name, marks=pytest.mark.filterwarnings("ignore")) if function is connected else name
        for name, (function, _) in CASES.items()
    ],
)
def test_agrees_with_pyemma(name):
    function, keywords = CASES[name]
    values = function(msm, thermo, **keywords)
    assert values.keys() == RECORDED[name].keys()
    for key, expected in RECORDED[name].items():
        np.testing.assert_allclose(values[key], expected, rtol=1e-6, atol=1e-6, err_msg=key)
