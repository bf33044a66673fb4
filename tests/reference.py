"""The paper's operators and schemes as plain sparse matrices, sharing no code with the package.

Matrices act on all nodes in C order; only their interior rows mean anything.
"""

import functools
import itertools

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve


def _tridiagonal(lower, middle, upper):
    rows = [np.append(lower, 0), np.pad(middle, 1), np.append(0, upper)]
    return sparse.diags(rows, [-1, 0, 1])


class Reference:
    def __init__(self, mesh, a=None, scheme="product", beta=1, gamma=1, theta=1, kappa=None):
        self.mesh, dim = mesh, mesh.dim
        a = a or (1,) * dim
        self.inside = np.pad(np.ones([n - 2 for n in mesh.shape], bool), 1).ravel()
        one = sparse.identity(self.inside.size, format="csr")
        second, average = [], []
        for axis, x in enumerate(mesh.nodes):
            h, plus = np.diff(x)[:-1], np.diff(x)[1:]
            star = (h + plus) / 2
            second.append(self._along(axis, 1 / h / star, -2 / h / plus, 1 / plus / star))
            middle = 10 + 2 * (plus - h) ** 2 / (h * plus)
            average.append(
                self._along(axis, 2 - plus**2 / h / star, middle, 2 - h**2 / plus / star) / 12
            )

        def product(factors):
            return functools.reduce(lambda left, right: left @ right, factors, one)

        def others(k):
            return [j for j in range(dim) if j != k]

        def sums(axes, degree):
            chosen = itertools.combinations(axes, degree)
            return sum((product(average[k] - one for k in some) for some in chosen), 0 * one)

        def stiffness(across):
            return -sum(a[k] ** 2 * across(k) @ second[k] for k in range(dim))

        if kappa is not None:
            beta, gamma, theta = 2, 12 * (1 - kappa), 4 * (kappa - 1)
        if scheme in ("additive", "numerov"):
            beta = 0
        self.s_n, self.laplace = one + sums(range(dim), 1), stiffness(lambda k: one)
        if scheme == "product":
            self.B = product(average)
            self.A = stiffness(lambda k: product(average[j] for j in others(k)))
        elif scheme == "explicit2":
            self.B, self.A = one, self.laplace
        else:
            self.B = self.s_n + beta * sums(range(dim), 2) + gamma * sums(range(dim), 3)
            self.A = stiffness(lambda k: one + sums(others(k), 1) + theta * sums(others(k), 2))
        self.upper = self.laplace if scheme == "numerov" else self.A

    def _along(self, axis, *bands):
        factors = [sparse.identity(n) for n in self.mesh.shape]
        factors[axis] = _tridiagonal(*bands)
        return functools.reduce(sparse.kron, factors).tocsr()

    def inner(self, matrix):
        return matrix.tocsr()[self.inside][:, self.inside].toarray()

    def laplacian(self):
        """B⁻¹A on the interior nodes."""
        return np.linalg.solve(self.inner(self.B), self.inner(self.A))

    def system(self, rho, shift, canonical=False):
        """The upper-level matrix on all nodes, with ρ on the boundary's diagonal."""
        matrix, rho = np.diag(rho.ravel()), rho.ravel()[self.inside]
        inner = self.inner(self.B) * rho + shift * self.inner(self.upper)
        inner = np.linalg.solve(self.inner(self.B), inner) if canonical else inner
        matrix[np.ix_(self.inside, self.inside)] = inner
        return matrix

    def _solve(self, matrix, rhs, edge):
        """The solution that has the values of `edge` on the boundary."""
        solution = np.where(self.inside, 0.0, edge)
        rhs = (rhs - matrix @ solution)[self.inside]
        solution[self.inside] = spsolve(matrix.tocsr()[self.inside][:, self.inside].tocsc(), rhs)
        return solution

    def run(self, problem, times, sigma=1 / 12, start=((0, 1 / 3), (0.5, 2 / 3))):
        """The field at the last time, by section 3 or, if a mesh is not uniform, by section 5."""
        grid = np.meshgrid(*self.mesh.nodes, indexing="ij")

        def at(function, *time):
            return (function(*grid, *time) + 0 * grid[0]).ravel()

        B, A, f, g = self.B, self.A, problem.f, problem.g
        mass, steps = B @ sparse.diags(at(problem.rho)), np.diff(times)
        is_graded = not (self.mesh.is_uniform and np.allclose(steps, steps[0]))
        tau, old, u1 = steps[0], at(problem.u0), at(problem.u1)
        f0 = sum(weight * at(f, k * tau) for k, weight in start)
        f0 = B @ f0 if is_graded else f0 + self.s_n @ at(f, 0) - at(f, 0)
        u1n = mass @ u1 - tau**2 / 12 * (A if is_graded else self.laplace) @ u1
        rhs = u1n + tau / 2 * (f0 - A @ old)
        upper = mass + sigma * tau**2 * self.upper
        new = old + tau * self._solve(upper, rhs, (at(g, tau) - old) / tau)
        for m in range(1, len(steps)):
            h, plus = steps[m - 1 : m + 1]
            star = (h + plus) / 2
            alpha, beta = 2 - plus**2 / h / star, 2 - h**2 / plus / star
            before, now, after = (at(f, t) for t in times[m - 1 : m + 2])
            mean = (alpha * before + (12 - alpha - beta) * now + beta * after) / 12
            f_n = B @ mean if is_graded else self.s_n @ now + mean - now
            lower = mass + sigma * star * h * alpha * self.upper
            upper = mass + sigma * star * plus * beta * self.upper
            rhs = star * (f_n - A @ new) + lower @ (new - old) / h
            old, new = new, new + plus * self._solve(upper, rhs, (at(g, times[m + 1]) - new) / plus)
        return new.reshape(self.mesh.shape)
