"""Working coordinates: the covariates and y moved near zero, so no digits go to the origin."""

from dataclasses import dataclass

import numpy as np

from .rows import Array, Block

_RUN = 64


@dataclass(frozen=True)
class Centring:
    """Maps between the user's coefficients (beta) and those of the shifted data (gamma)."""

    intercept: bool
    shift: Array  # one entry for each covariate, then y's; zeros without an intercept

    @property
    def n_coefficients(self) -> int:
        return len(self.shift) - 1 + self.intercept

    def stack(self, X: Array, y: Array) -> Array:
        """New working rows [1, X - shift, y - shift]."""
        by_column = X.strides[0] < X.strides[1]
        rows = np.empty((len(y), self.n_coefficients + 1), order="F" if by_column else "C")
        rows[:, 0] = 1.0
        covariates = rows[:, int(self.intercept) : -1]
        if by_column or len(y) % _RUN:
            np.subtract(X, self.shift[:-1], out=covariates)
            np.subtract(y, self.shift[-1], out=rows[:, -1])
            return rows
        # NumPy is slow along short rows, so copy them and subtract from many at a time.
        covariates[:], rows[:, -1] = X, y
        if self.intercept:
            runs = rows.reshape(-1, _RUN * rows.shape[1])
            runs -= np.tile(np.append(0.0, self.shift), _RUN)
        return rows

    def rows(self, block: Block) -> Array:
        return self.stack(block.X, block.y)

    def uncentre(self, directions: Array) -> Array:
        """Turn changes in gamma, one a column, into changes in beta."""
        moved = directions.copy()
        if self.intercept:
            moved[0] -= self.shift[:-1] @ directions[1:]
        return moved

    def beta(self, gamma: Array) -> Array:
        beta = self.uncentre(gamma)
        beta[0] += self.shift[-1]
        return beta

    def contrasts(self, weights: Array) -> Array:
        """Turn weights on beta, one set a row, into weights on gamma."""
        moved = weights.copy()
        if self.intercept:
            moved[:, 1:] -= weights[:, :1] * self.shift[:-1]
        return moved
