"""The patch problems of the equilibration, solved slowly and obviously on one rank.

Each cell has its own Raviart–Thomas functions, as monomials in physical coordinates. Continuity,
boundary values and divergence are all constraints of one dense least-squares problem.
"""

from collections import defaultdict
from itertools import product

import numpy as np
from scipy.linalg import lstsq, null_space

import oracles


def exponents(dim, degree):
    return np.array(
        [e for e in product(range(degree + 1), repeat=dim) if sum(e) <= degree], int
    ).reshape(-1, dim)


class Cell:
    def __init__(self, corners, degree):
        self.corners, self.dim = corners, corners.shape[1]
        self.powers = exponents(self.dim, degree)
        self.top = self.powers.sum(axis=1) == degree
        self.centre, self.size = corners.mean(axis=0), np.ptp(corners, axis=0).max() / 2
        self.hats = np.linalg.inv(np.column_stack([np.ones(self.dim + 1), corners]))
        self.x, self.weights = quadrature(corners, 2 * degree + 2)

    def scalars(self, x):
        return np.prod(((x - self.centre) / self.size)[:, None] ** self.powers, axis=2)

    def fields(self, x):
        """(points, dim, functions)."""
        m, y = self.scalars(x), (x - self.centre) / self.size
        plain = np.einsum("ij,qm->qijm", np.eye(self.dim), m).reshape(len(x), self.dim, -1)
        return np.concatenate([plain, y[:, :, None] * m[:, None, self.top]], axis=2)

    def divergences(self, x):
        # A complex step differentiates polynomials exactly.
        return (
            sum(self.fields(x + 1e-30j * e)[:, i].imag for i, e in enumerate(np.eye(self.dim)))
            / 1e-30
        )

    def hat(self, vertex, x):
        return self.hats[0, vertex] + x @ self.hats[1:, vertex]


def quadrature(corners, degree):
    edges = corners[1:] - corners[0]
    if len(edges) == 0:
        return corners, np.ones(1)
    points, weights = oracles.fine_rule(len(edges), 1, degree)
    size = np.sqrt(np.linalg.det(edges @ edges.T)) / np.prod(range(1, len(edges) + 1))
    return corners[0] + points @ edges, weights * size


def projected(values, basis, weights):
    root = np.sqrt(weights)[:, None]
    return basis @ lstsq(root * basis, root[:, 0] * values)[0]


def equilibrate(points, vertices, degree, flux, source, inflow, is_open, weights):
    """The flux as a function of (cell, points).

    `flux` and `source` are such functions too, of at most degree − 1 and degree. `inflow` takes
    points, `is_open` the midpoint of a boundary facet, and `weights` is (cells, dim, dim).
    """
    cells = [Cell(points[row], degree) for row in vertices]
    width = cells[0].fields(cells[0].x).shape[2]
    sharing, total = defaultdict(list), np.zeros((len(cells), width))
    for c, row in enumerate(vertices):
        for side in range(len(row)):
            sharing[tuple(sorted(np.delete(row, side)))].append((c, side))
    for vertex in range(len(points)):
        patch = dict(np.argwhere(vertices == vertex).tolist())

        def spread(c, block, patch=patch):
            return np.kron(np.array(list(patch)) == c, block)

        fit, aim, rules, wanted = [], [], [], []
        for c, local in patch.items():
            cell, x = cells[c], cells[c].x
            root = (
                np.sqrt(cell.weights)[:, None, None]
                * np.linalg.cholesky(np.linalg.inv(weights[c])).T
            )
            fit.append(spread(c, (root @ cell.fields(x)).reshape(-1, width)))
            aim.append((root @ (cell.hat(local, x)[:, None] * flux(c, x))[:, :, None]).ravel())
            divergence = cell.hat(local, x) * source(c, x) + flux(c, x) @ cell.hats[1:, local]
            rules.append(spread(c, cell.size * cell.divergences(x)))
            wanted.append(cell.size * projected(divergence, cell.scalars(x), cell.weights))
        for facet, sides in sharing.items():
            inside = [(c, side) for c, side in sides if c in patch]
            on_boundary = len(sides) == 1 and vertex in facet
            if not inside or (on_boundary and is_open(points[list(facet)].mean(axis=0))):
                continue
            x, w = quadrature(points[list(facet)], 2 * degree + 2)
            normals = [-cells[c].hats[1:, side] for c, side in inside]
            rules.append(
                sum(
                    spread(c, normal / np.linalg.norm(normal) @ cells[c].fields(x))
                    for (c, _), normal in zip(inside, normals, strict=True)
                )
            )
            c = inside[0][0]
            given = -cells[c].hat(patch[c], x) * inflow(x) * on_boundary
            along = (x - x.mean(axis=0)) @ np.linalg.pinv(
                points[list(facet)][1:] - points[facet[0]]
            )
            powers = exponents(along.shape[1], degree) if len(facet) > 1 else np.zeros((1, 0))
            wanted.append(projected(given, np.prod(along[:, None] ** powers, axis=2), w))
        fit, rules = np.vstack(fit), np.vstack(rules)
        # Orthonormal functions keep the digits that monomials lose.
        change = np.linalg.inv(np.linalg.qr(fit, mode="r"))
        change *= 1 / np.linalg.norm(rules @ change, axis=0).max()
        rules, fit = rules @ change, fit @ change
        particular = lstsq(rules, np.concatenate(wanted), cond=1e-11)[0]
        free = null_space(np.linalg.qr(rules, mode="r"), rcond=1e-11)
        if free.size:
            particular += free @ lstsq(fit @ free, np.concatenate(aim) - fit @ particular)[0]
        total[list(patch)] += (change @ particular).reshape(-1, width)
    return lambda c, x: cells[c].fields(x) @ total[c]
