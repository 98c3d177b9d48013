from contextlib import nullcontext

import pytest
from reference_fits import assert_matches, fit_case, reference_cases

import spatialpanel as sp


@reference_cases("qml")
def test_agrees_with_other_software(case):
    stable = case.get("stable", True)
    with nullcontext() if stable else pytest.warns(sp.SpatialPanelWarning, match="not stable"):
        fit = fit_case(case)
    assert_matches(fit, case)
    if not stable:
        assert fit.diagnostics["spectral_radius"] == pytest.approx(1.028, abs=5e-4)
        with pytest.raises(sp.EstimationError):
            fit.impacts(run="long")
