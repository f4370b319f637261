"""What the spaces know without being built."""

import pytest
from dolfinx import fem

from adaptreg.fem.spaces import CrouzeixRaviart, Lagrange
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.refinement import refine

from meshes import box


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("family", "dim", "degree"),
    [("P", 1, 2), ("P", 2, 1), ("P", 2, 3), ("P", 3, 1), ("P", 3, 4), ("CR", 2, 1), ("CR", 3, 1)],
)
def test_the_count_of_dofs_is_that_of_dolfinx_before_and_after_refinement(family, dim, degree):
    coarse, space = box(dim, 2), {"P": Lagrange, "CR": CrouzeixRaviart}[family]
    for refined, domain in ((False, coarse), (True, refine(coarse).domain)):
        expected = fem.functionspace(domain.mesh, (family, degree)).dofmap.index_map.size_global
        assert space.count_dofs(cells_of(coarse), degree, refined=refined) == expected
