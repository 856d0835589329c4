"""Each column of a 0/1 matrix regressed on all the others (Steck's EASE, 2019).

Paths count every route between a user and an item. This discounts the routes that repeat another.
"""

import numpy as np
import torch
from scipy.sparse import csr_array

from torchsmooth._families.paths.walks import Pairs, runs
from torchsmooth._inputs.modes import Array

_MOST_COLUMNS = 2048  # The solve is cubic in them, so only the fullest columns take part.
_RIDGE = 1.0  # of the Gram matrix's largest eigenvalue; chosen on who rated what on Douban
_POWER_STEPS = 8


class ItemRegression:
    def __init__(self, matrix: csr_array) -> None:
        counts = np.bincount(matrix.indices, minlength=matrix.shape[1])
        chosen = np.argsort(-counts, kind="stable")[:_MOST_COLUMNS]
        self._matrix = matrix[:, chosen]
        self._places = np.full(len(counts), len(chosen))  # The others share a column of zeros.
        self._places[chosen] = np.arange(len(chosen))
        gram = (self._matrix.T @ self._matrix).toarray()
        gram[np.diag_indices_from(gram)] += _RIDGE * _largest_eigenvalue(gram) + 1
        precision = torch.cholesky_inverse(torch.linalg.cholesky(torch.from_numpy(gram))).numpy()
        coefficients = np.eye(len(gram), dtype=gram.dtype) - precision / precision.diagonal()
        self._coefficients = np.pad(coefficients, ((0, 0), (0, 1)))

    def at(self, pairs: Pairs) -> Array:
        columns = self._places[pairs.second]
        if pairs.first.ndim == 2:
            return np.asarray(self._matrix[pairs.first[:, 0]] @ self._coefficients[:, columns[0]])
        scores = np.zeros(len(columns), np.float32)
        for run in runs(np.diff(self._matrix.indptr)[pairs.first]):
            owners, items = self._matrix[pairs.first[run]].tocoo().coords
            terms = self._coefficients[items, columns[run][owners]]
            scores[run] = np.bincount(owners, terms, len(run))
        return scores


def _largest_eigenvalue(gram: Array) -> float:
    vector = np.ones(len(gram), gram.dtype)
    for _ in range(_POWER_STEPS):
        vector = gram @ (vector / (np.linalg.norm(vector) or 1))
    return float(np.linalg.norm(vector))
