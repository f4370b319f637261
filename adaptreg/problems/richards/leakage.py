"""Robin conditions in soil water flow, lumped at the nodes as the storage is."""

import numpy as np

from adaptreg.common.mpi import collective_errors
from adaptreg.fem.expansions import Expansion
from adaptreg.fem.monotone_terms import MonotoneSum, SampledTerms
from adaptreg.problems.richards.edge_mesh import EdgeMesh


class Leakage:
    """The outflow ∫ b(x, h) λ at each corner of a side, with that corner's own head h and hat λ.

    All methods are collective.

    Args:
        graph: The mesh.
        terms: The Robin terms at one time.
        nodes: (sides, dim), the corners of the sides of all conditions.
        rows: The rows of `nodes` for the sides of the `terms`, one term after the other.

    Attributes:
        rows_by_term: Those `rows` for each term.
        is_open: (nodes,), positive where water may leak.
    """

    def __init__(
        self, graph: EdgeMesh, terms: MonotoneSum, nodes: np.ndarray, rows: np.ndarray
    ) -> None:
        self._graph, self.terms, self.nodes = graph, terms, nodes
        self.rows_by_term = np.split(rows, np.cumsum([len(t.where) for t in terms.terms])[:-1])
        is_active = np.zeros(nodes.shape)
        for term, some in zip(terms.terms, self.rows_by_term, strict=True):
            is_active[some] = np.reshape(term.is_active, (-1, 1))
        self.is_open = self.by_node(is_active)
        self._at_zero = self._integrate(np.zeros(graph.size)) if terms.is_linear else None

    def __call__(self, head: np.ndarray) -> np.ndarray:
        """(2, sides, dim), the outflows and their derivatives in the head."""
        if self._at_zero is None:
            return self._integrate(head)
        constants, slopes = self._at_zero
        return np.array([constants + slopes * head[self.nodes], slopes])

    def by_node(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` (sides, dim) at each node."""
        return self._graph.into_nodes(self.nodes, values)

    def expansion(self, heads: list[np.ndarray]) -> Expansion:
        """The true outflow, for these `heads` at the points of each term."""
        terms, hidden, values = self.terms, np.zeros(len(self.terms.where)), []
        with collective_errors(terms.cells.comm):
            for term, rows, head in zip(terms.terms, terms.rows, heads, strict=True):
                values.append(term(head)[0])
                hidden[rows] += term.hidden(head)
        return SampledTerms(terms, values, [], hidden).expansion(1)

    def _integrate(self, head: np.ndarray) -> np.ndarray:
        found = np.zeros((2, *self.nodes.shape))
        with collective_errors(self.terms.cells.comm):
            for term, rows, some in zip(
                self.terms.terms, self.terms.rows, self.rows_by_term, strict=True
            ):
                subcells, heads = term.quadrature, head[self.nodes[some]][term.quadrature.owners]
                for corner, hat in enumerate(subcells.points.transpose(2, 0, 1)):
                    parts = term(np.broadcast_to(heads[:, corner, None], hat.shape))
                    found[:, some, corner] = [subcells.mean(part * hat) for part in parts]
                found[:, some] *= self.terms.measures[rows, None]
        return found
