"""Each row's leverage q'q, and its squared load (l'q)^2 on each coefficient's unit contrast l."""

import numpy as np

from ..influence import Influence
from ..linalg import Array, root_scaled, scaled, squares
from ..solve.scores import Scores


class SquaredLoads:
    """One product with the bread gives both, to 11 digits in a well-conditioned design.

    That is too few for 1 - h near a leverage of one, so `is_careful` whitens the rows first.
    """

    def __init__(self, influence: Influence, is_careful: bool = False) -> None:
        problem, solution, whitened = influence.problem, influence.solution, influence.whitened()
        self.variances = squares(whitened)  # (K,): the contrasts' squared lengths before scaling
        self._per_variance = 1 / np.where(self.variances > 0, self.variances, np.inf)
        self._root, self._centring = solution.bread_root, problem.centring
        self._contrasts = root_scaled(whitened, self._per_variance)
        is_enough = problem.gram is not None and solution.condition < np.inf and not is_careful
        self._bread = self._root @ self._root.T if is_enough else None

    def __call__(self, scores: Scores) -> tuple[Array, Array]:
        """The squared loads (n, K) and the leverages (n,)."""
        rows, weights = scores.rows[:, :-1], scores.working_weights
        if self._bread is None:
            whitened = root_scaled(rows @ self._root, weights)
            return (whitened @ self._contrasts.T) ** 2, squares(whitened)
        is_by_column = rows.strides[0] < rows.strides[1]
        loads = (self._bread @ rows.T).T if is_by_column else rows @ self._bread
        leverage = np.einsum("ik,ik->i", loads, rows)
        if self._centring.intercept:
            loads[:, 0] -= loads[:, 1:] @ self._centring.shift[:-1]
        np.square(loads, out=loads)
        loads *= self._per_variance
        if weights is not None:
            loads *= weights[:, None]
        return loads, scaled(leverage, weights)
