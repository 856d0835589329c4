"""TensorLy at its best, and the real tensors that it ships."""

import warnings
from collections.abc import Iterator

import numpy as np
import sklearn.datasets
import tensorly
from tensorly import datasets
from tensorly.decomposition import parafac, tucker

RANKS = (1, 2, 3, 5, 8, 12, 20, 30)


def masked_fits(y: np.ndarray, rank: int, **settings: object) -> Iterator[np.ndarray]:
    """CP and then Tucker. Missing cells start at the mean."""
    seen = ~np.isnan(y)
    filled = np.where(seen, y, np.nanmean(y))
    options = {"mask": None if seen.all() else seen.astype(y.dtype), "random_state": 0} | settings
    with warnings.catch_warnings(action="ignore"):
        try:
            cp = tensorly.cp_to_tensor(parafac(filled, rank, **options))
        except np.linalg.LinAlgError:
            cp = np.full_like(y, np.nan)
    yield cp
    with warnings.catch_warnings(action="ignore"):
        ranks = [min(rank, size) for size in y.shape]
        full = tensorly.tucker_to_tensor(tucker(filled, ranks, **options))
    yield full


def tensorly_best(y: np.ndarray, truth: np.ndarray) -> float:
    """The lowest error on the cells where `truth` is not NaN."""
    fits = (fit for rank in RANKS for fit in masked_fits(y, rank))
    errors = [((fit - truth)[~np.isnan(truth)] ** 2).mean() for fit in fits]
    return float(np.nanmin(errors))


def real_tensors() -> dict[str, np.ndarray]:
    """Each scaled to variance 1."""
    kinetic = datasets.load_kinetic()
    tensors = {
        "COVID-19": datasets.load_covid19_serology().tensor,
        "IL-2": datasets.load_IL2data().tensor,
        "Kinetic": np.where(kinetic.missing_values_position, np.nan, kinetic.tensor),
        "Indian Pines, 60 x 60 x 100": datasets.load_indian_pines().tensor[:60, :60, ::2],
    }
    return {name: np.asarray(x, float) / np.nanstd(x) for name, x in tensors.items()}


def real_tables() -> dict[str, np.ndarray]:
    """scikit-learn's, in their own units."""
    return {
        "Wine": sklearn.datasets.load_wine().data,
        "Breast cancer": sklearn.datasets.load_breast_cancer().data,
        "Diabetes": sklearn.datasets.load_diabetes(scaled=False).data,
        "Photograph, 107 x 160 x 3": sklearn.datasets.load_sample_image("china.jpg")[
            ::4, ::4
        ].astype(float),
    }


def hold_out(y: np.ndarray, observed: float) -> tuple[np.ndarray, np.ndarray]:
    seen = np.random.default_rng(0).random(y.shape) < observed
    return np.where(seen, y, np.nan), np.where(seen, np.nan, y)
