"""The fits of other software in reference/fits.json, and how closely ours must agree."""

import json
from pathlib import Path

import pytest

import spatialpanel as sp

CASES = json.loads((Path(__file__).parent / "reference" / "fits.json").read_text())


def reference_cases(*estimators):
    """Parametrise a test's `case` over the cases of these estimators."""
    cases = [case for case in CASES if case["estimator"] in estimators]
    assert cases
    return pytest.mark.parametrize("case", cases, ids=[case["name"] for case in cases])


def fit_case(case):
    panel, w = sp.datasets.load(case["dataset"])
    options = case["options"] | ({"error": w} if case["spatial_error"] else {})
    return getattr(sp, case["estimator"])(case["formula"], panel, w, **options)


def assert_matches(fit, case):
    """Compare the coefficients, and whichever of errors, likelihood and impacts the case has."""
    found = {term: fit.params[term] for term in case["params"]}
    assert found == pytest.approx(case["params"], rel=0, abs=case["tolerance"])
    for term, value in case.get("std_errors", {}).items():
        assert fit.std_errors[term] == pytest.approx(value, rel=1e-4), term
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], rel=0, abs=1e-3)
    for run, variables in case.get("impacts", {}).items():
        table = fit.impacts(run=run).set_index(["variable", "effect"])["estimate"]
        for variable, effects in variables.items():
            assert table[variable].to_dict() == pytest.approx(effects, rel=1e-4), (run, variable)
