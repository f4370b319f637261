from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl

import adaptreg as ar

import meshes
import oracles
from mesh_files import written

pytestmark = pytest.mark.ranks
CABLE = Path(__file__).parents[3] / "shared" / "meshes" / "meshio_insulated-4.1.msh"

# A square of two triangles. Its lower one is in two groups, and its last node is unused.
SQUARE = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "bottom edge"
2 1 "lower"
2 2 "all"
$EndPhysicalNames
$Entities
0 1 2 0
1 0 0 0 1 0 0 1 1 0
1 0 0 0 1 1 0 2 1 2 0
2 0 0 0 1 1 0 1 2 0
$EndEntities
$Nodes
1 5 1 5
2 1 0 5
1
2
3
4
5
0 0 0
2 0 0
2 2 0
0 2 0
9 9 9
$EndNodes
$Elements
3 3 1 3
1 1 1 1
1 1 2
2 1 2 1
2 1 2 3
2 2 2 1
3 1 4 3
$EndElements
"""


def size(measure):
    return oracles.assembled(ufl.as_ufl(1.0) * measure)


def test_groups_keep_their_names_and_numbers(folder):
    domain = ar.read_mesh(written(folder / "square.msh", lambda path: path.write_text(SQUARE)))
    assert (list(domain.regions), list(domain.boundaries)) == (["lower", "all"], ["bottom edge"])
    measures = (
        domain.dx("lower"),
        domain.dx("all"),
        domain.dx(2),
        domain.ds("bottom edge"),
        domain.ds(1),
    )
    assert [size(measure) for measure in measures] == pytest.approx([2, 4, 4, 2, 2])


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("binary", [False, True])
def test_format_2_is_read_in_each_dimension(folder, dim, binary):
    points, cells = meshes.box_arrays(dim, 2)
    tags = 1 + (points[cells].mean(axis=1)[:, 0] > 0.5)
    file = meshio.Mesh(
        np.pad(points, ((0, 0), (3 - dim, 0))),
        [(("line", "triangle", "tetra")[dim - 1], cells)],
        cell_data={"gmsh:physical": [tags], "gmsh:geometrical": [tags]},
        field_data={"far": np.array([2, dim])},
    )
    domain = ar.read_mesh(
        written(folder / "box.msh", lambda path: file.write(path, "gmsh22", binary=binary))
    )
    assert size(domain.dx("far")) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "no file"),
        (SQUARE[:200], "not a complete Gmsh file"),
        (SQUARE.replace("2 2 2 1\n3 1 4 3", "2 2 3 1\n3 1 3 2 4"), r"at \(1, 1\) .* twisted"),
        (SQUARE.replace("2 2 0\n0 2 0", "2 2 1\n0 2 0"), "surface"),
        (SQUARE.replace("0 2 0\n9", "1 1 0\n9"), "no volume"),
        (SQUARE + SQUARE[SQUARE.index("$Elements") :], r"several \$Elements"),
    ],
    ids=["missing", "truncated", "twisted", "bent", "flat cell", "repeated section"],
)
def test_a_bad_file_is_refused_on_all_ranks(folder, text, message):
    path = written(folder / "bad.msh", lambda path: text and path.write_text(text))
    with pytest.raises(ar.InputError, match=message):
        ar.read_mesh(path)


@pytest.mark.skipif(not CABLE.exists(), reason="needs a mesh that is not part of the project")
def test_a_cable_meshed_by_gmsh_reaches_its_tolerance():
    law = {"wire": ar.laws.Linear(400.0), "insulation": ar.laws.Kink(threshold=1.0, slope=100.0)}
    problem = ar.Diffusion(
        ar.read_mesh(CABLE), law, source={"wire": 50.0}, dirichlet={"convection": 0.0}
    )
    result = ar.solve(problem, rtol=0.02)
    assert result.converged
    assert len(result.history) <= 20
