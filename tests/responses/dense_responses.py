"""Co-kriging in dense algebra, on the user's own scale. It shares no code with the package."""

import numpy as np
from scipy.linalg import block_diag

from tests.terms.dense_terms import term_covariance, terms_of


class DenseResponses:
    """The kernel's variances are one, and `trend` gives the design matrix of a table."""

    def __init__(self, kernel, matrices, nugget, X, Y, coords, trend, noise=0.0):
        self.terms, self.matrices, self.coords, self.trend = (
            terms_of(kernel),
            matrices,
            coords,
            trend,
        )
        self.X, self.nugget = X, np.asarray(nugget)
        self.measured = ~np.isnan(Y).T.ravel()
        self.shape = Y.T.shape
        self.y = Y.T.ravel()[self.measured]
        self.rows = X.iloc[np.nonzero(~np.isnan(Y).T)[1]]
        whole = self.covariance(X, X) + np.kron(nugget, np.eye(len(X)))
        whole += np.diag(np.broadcast_to(noise, Y.shape).T.ravel())
        self.matrix = whole[np.ix_(self.measured, self.measured)]
        self.inverse = np.linalg.inv(self.matrix)
        self.design = self.designs(X)[self.measured]
        solved = self.inverse @ self.design
        self.of_trend = np.linalg.inv(self.design.T @ solved)
        self.beta = self.of_trend @ solved.T @ self.y
        self.projector = self.inverse - solved @ self.of_trend @ solved.T

    def designs(self, T):
        return block_diag(*[self.trend(T)] * len(self.nugget))

    def correlation(self, number, A, B):
        return term_covariance(self.terms[number], A, B, self.rows, self.coords)

    def covariance(self, A, B, numbers=None):
        """Response by response."""
        numbers = range(len(self.terms)) if numbers is None else numbers
        return sum(np.kron(self.matrices[i], self.correlation(i, A, B)) for i in numbers)

    def log_likelihood(self, method="ml"):
        count, log_determinant = len(self.y), np.linalg.slogdet(self.matrix)[1]
        if method == "reml":
            count -= len(self.beta)
            log_determinant -= np.linalg.slogdet(self.of_trend @ self.design.T @ self.design)[1]
        return -(count * np.log(2 * np.pi) + log_determinant + self.y @ self.projector @ self.y) / 2

    def by_matrices(self, method="ml"):
        """The gradient by each term's, and then by the nugget."""
        solved = self.projector @ self.y
        weights = np.zeros((len(self.measured),) * 2)
        precision = self.projector if method == "reml" else self.inverse
        weights[np.ix_(self.measured, self.measured)] = (np.outer(solved, solved) - precision) / 2
        weights = weights.reshape(self.shape * 2)
        parts = [self.correlation(i, self.X, self.X) for i in range(len(self.terms))]
        return [np.einsum("aibj,ij->ab", weights, x) for x in [*parts, np.eye(len(self.X))]]

    def predict(self, T):
        """The means as targets x responses, and their covariance as a x targets x b x targets."""
        cross = self.covariance(T, self.X)[:, self.measured]
        weights = cross @ self.inverse
        left = self.designs(T) - weights @ self.design
        matrix = self.covariance(T, T) - weights @ cross.T + left @ self.of_trend @ left.T
        mean = weights @ self.y + left @ self.beta
        return mean.reshape(-1, len(T)).T, matrix.reshape((len(self.nugget), len(T)) * 2)

    def moments(self, T):
        mean, matrix = self.predict(T)
        return mean, np.sqrt(np.einsum("aiai->ia", matrix))

    def term(self, number, T):
        """Its means and stds."""
        cross = self.covariance(T, self.X, [number])[:, self.measured]
        prior = self.covariance(T, T, [number]).diagonal()
        variance = prior - (cross @ self.projector * cross).sum(axis=1)
        moments = cross @ self.projector @ self.y, np.sqrt(variance)
        return [each.reshape(-1, len(T)).T for each in moments]

    def loo(self):
        variance = 1 / self.projector.diagonal()
        moments = np.full((2, len(self.measured)), np.nan)
        moments[:, self.measured] = self.y - variance * (self.projector @ self.y), np.sqrt(variance)
        return moments.reshape(2, *self.shape).transpose(0, 2, 1)
