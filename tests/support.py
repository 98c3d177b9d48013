"""Small simulated inputs that many tests share."""

from pathlib import Path

import numpy as np
import pandas as pd

import spatialpanel as sp

ROOT = Path(__file__).parents[1]


def asymmetric_weights(n, seed=0, links=3, standardize=True):
    """Each unit gives unequal weights to a few others. The labels sort in row order."""
    rng = np.random.default_rng(seed)
    matrix = np.zeros((n, n))
    for i in range(n):
        others = rng.choice(np.delete(np.arange(n), i), links, replace=False)
        matrix[i, others] = rng.uniform(0.2, 1, links)
    w = sp.Weights(matrix, [f"u{i:04d}" for i in range(n)])
    return w.standardize("row") if standardize else w


def panel_of(ids, start=2000, **arrays):
    """A panel with the columns unit and period, from (T, n) arrays."""
    periods = len(next(iter(arrays.values())))
    labels = {"unit": np.tile(ids, periods), "period": start + np.arange(periods).repeat(len(ids))}
    columns = {name: np.ravel(values) for name, values in arrays.items()}
    return sp.Panel(pd.DataFrame(labels | columns), "unit", "period")


def shuffled(panel, seed=0):
    """The same panel with its rows in another order."""
    return panel.with_data(panel.data.sample(frac=1, random_state=seed))


def permuted(w, seed=0):
    """The same weights with their units in another order."""
    return w.subset(w.ids[np.random.default_rng(seed).permutation(w.n)])
