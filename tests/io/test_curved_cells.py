"""Cells of higher order keep their shape, and axisymmetric elements their meaning."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import io, mesh
from vtkmodules.vtkCommonDataModel import vtkGenericCell

import adaptreg as ar
from adaptreg.io.checked_mesh import checked_mesh
from adaptreg.io.formats import abaqus, gmsh, medit, nastran, tetgen, vtu, xdmf

import oracles
from mesh_files import read, sizes

pytestmark = pytest.mark.two_ranks


def bent(x):
    """A quadratic map, which Lagrange cells of any shape hold exactly."""
    return x + 0.2 * np.roll(x, 1, axis=-1) ** 2 + 0.1 * x * np.roll(x, -1, axis=-1)


def assert_follows_the_map(checked, degree, volume):
    """The simplices are the images of straight ones, which have this `volume` in all."""
    nodes = checked.points[checked.cells]
    dim, straight = nodes.shape[2], nodes
    for _ in range(200):
        straight = straight + (nodes - bent(straight)) / 2
    cell = ("triangle", "tetrahedron")[dim - 2]
    element = basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced)
    edges = straight[:, 1 : dim + 1] - straight[:, :1]
    assert straight == pytest.approx(
        straight[:, :1] + element.basix_element.points @ edges, abs=1e-9
    )
    assert np.abs(np.linalg.det(edges)).sum() / (2, 6)[dim - 2] == pytest.approx(volume)


def parsed(reader, path, text=None, **options):
    return checked_mesh(reader.read(path, text.encode() if text else path.read_bytes()), **options)


def vtk_cell(path, kind, count, move=bent):
    """Save one cell, on the reference coordinates that VTK itself gives its nodes."""
    generic = vtkGenericCell()
    generic.SetCellType(kind)
    cell = generic.GetRepresentativeCell()
    cell.GetPointIds().SetNumberOfIds(count)
    cell.GetPoints().SetNumberOfPoints(count)
    if kind in (70, 72, 73):
        cell.SetUniformOrderFromNumPoints(count)
    cell.Initialize()
    dim = cell.GetCellDimension()
    x = np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :dim]
    if kind == pyvista.CellType.QUADRATIC_PYRAMID:
        # Its coordinates are those of a cube whose top is collapsed.
        x[:, :2] *= 1 - x[:, 2:]
    points = np.pad(move(x), ((0, 0), (0, 3 - dim)))
    pyvista.UnstructuredGrid([count, *range(count)], [kind], points).save(path)
    return path


# VTK's type, the number of nodes, the order and the volume.
VTK_CELLS = [
    *[(22, 6, 2, 1 / 2), (23, 8, 2, 1), (28, 9, 2, 1), (69, 10, 3, 1 / 2), (70, 16, 3, 1)],
    *[(24, 10, 2, 1 / 6), (25, 20, 2, 1), (29, 27, 2, 1), (26, 15, 2, 1 / 2), (32, 18, 2, 1 / 2)],
    *[(27, 13, 2, 1 / 3), (71, 20, 3, 1 / 6), (72, 64, 3, 1), (73, 40, 3, 1 / 2)],
]


@pytest.mark.parametrize(("kind", "count", "order", "volume"), VTK_CELLS)
def test_vtk_cells_keep_their_shape(tmp_path, kind, count, order, volume):
    assert_follows_the_map(parsed(vtu, vtk_cell(tmp_path / "a.vtu", kind, count)), order, volume)


def test_a_higher_order_is_interpolated_with_a_warning(tmp_path):
    checked = parsed(vtu, vtk_cell(tmp_path / "a.vtu", 69, 21))
    assert_follows_the_map(checked, 3, 1 / 2)
    assert "order 5" in checked.warnings[0]


@pytest.mark.parametrize(("kind", "count"), [(28, 9), (24, 10), (25, 20)])
def test_straight_cells_of_higher_order_give_a_first_order_mesh(tmp_path, kind, count):
    """Their nodes are not in the middle of their edges."""

    def projective(x):
        return x / (1 + 0.3 * x[:, :1])

    checked = parsed(vtu, vtk_cell(tmp_path / "a.vtu", kind, count, projective))
    assert checked.cells.shape[1] == checked.points.shape[1] + 1


def one_gmsh_element(kind, points):
    nodes = [
        f"{n} {x} {y} {z}" for n, (x, y, z, *_) in enumerate(np.pad(points, ((0, 0), (0, 1))), 1)
    ]
    labels = " ".join(str(n + 1) for n in range(len(points)))
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(points)), *nodes]
    return "\n".join(
        [*lines, "$EndNodes", "$Elements", "1", f"1 {kind} 1 7 {labels}", "$EndElements"]
    )


@pytest.mark.parametrize(
    ("kind", "cell", "order"),
    [
        *[(9, "triangle", 2), (21, "triangle", 3), (10, "quadrilateral", 2)],
        *[(36, "quadrilateral", 3), (11, "tetrahedron", 2), (29, "tetrahedron", 3)],
        *[(12, "hexahedron", 2), (13, "prism", 2), (14, "pyramid", 2)],
    ],
)
def test_gmsh_cells_keep_their_shape(tmp_path, kind, cell, order):
    element = basix.ufl.element("Lagrange", cell, order, basix.LagrangeVariant.equispaced)
    x = element.basix_element.points
    if cell in ("prism", "pyramid") and dolfinx.__version__.startswith("0.10."):
        pytest.skip("This DOLFINx does not know Gmsh's order of these nodes.")
    places = np.argsort(io.utils.cell_perm_gmsh(mesh.CellType[cell], len(x)))
    checked = parsed(gmsh, tmp_path, one_gmsh_element(kind, bent(x[places])))
    assert_follows_the_map(checked, order, basix.cell.volume(basix.CellType[cell]))


def with_middles(corners, edges):
    """The images of the corners, and of the middles of edges such as "12 23"."""
    middles = [np.mean([corners[int(n) - 1] for n in edge], axis=0) for edge in edges.split()]
    return bent(np.array([*corners, *middles], dtype=float))


def listed(points, line):
    return "".join(line.format(n, *x) + "\n" for n, x in enumerate(points, 1))


TRIANGLE, TETRAHEDRON = [(0, 0), (1, 0), (0, 1)], [(0, 0, 0), *np.eye(3)]
CUBE = [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
PRISM = [(*x, z) for z in (0, 1) for x in TRIANGLE]


@pytest.mark.parametrize(
    ("name", "corners", "edges", "volume"),
    [
        ("C3D10", TETRAHEDRON, "12 23 31 14 24 34", 1 / 6),
        ("C3D15", PRISM, "12 23 31 45 56 64 14 25 36", 1 / 2),
        ("C3D20R", CUBE, "12 23 34 41 56 67 78 85 15 26 37 48", 1),
        ("CPENTA", PRISM, "12 23 31 14 25 36 45 56 64", 1 / 2),
        ("CHEXA", CUBE, "12 23 34 41 15 26 37 48 56 67 78 85", 1),
    ],
)
def test_abaqus_and_nastran_solids_keep_their_shape(tmp_path, name, corners, edges, volume):
    points = with_middles(corners, edges)
    labels = ",".join(str(n + 1) for n in range(len(points)))
    if name.startswith("C3D"):
        text = f"*Node\n{listed(points, '{},{},{},{}')}*Element, type={name}\n1,{labels}"
        checked = parsed(abaqus, tmp_path, text)
    else:
        checked = parsed(
            nastran, tmp_path, listed(points, "GRID,{},,{},{},{}") + f"{name},1,1,{labels}"
        )
    assert_follows_the_map(checked, 2, volume)


@pytest.mark.parametrize(
    ("corners", "edges"), [(TRIANGLE, "23 31 12"), (TETRAHEDRON, "34 14 12 23 24 13")]
)
def test_triangle_and_tetgen_cells_keep_their_shape(tmp_path, corners, edges):
    count, dim = (points := with_middles(corners, edges)).shape
    (tmp_path / "a.node").write_text(f"{count} {dim}\n" + listed(points, "{} " * (dim + 1)))
    (tmp_path / "a.ele").write_text(f"1 {count}\n1 " + " ".join(map(str, range(1, count + 1))))
    assert_follows_the_map(parsed(tetgen, tmp_path / "a.ele"), 2, 1 / (2, 6)[dim - 2])


def test_medit_cells_keep_their_shape(tmp_path):
    text = "MeshVersionFormatted 2 Dimension 2 Vertices 6\n"
    text += listed(with_middles(TRIANGLE, "12 23 31"), "{1} {2} 0")
    assert_follows_the_map(parsed(medit, tmp_path, text + "TrianglesP2 1 1 2 3 4 5 6 1"), 2, 1 / 2)


def test_xdmf_from_dolfinx_keeps_its_shape(tmp_path):
    element = basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,))
    points = bent(element.basix_element.points)
    one = mesh.create_mesh(MPI.COMM_SELF, np.arange(10)[None], ufl.Mesh(element), points)
    with io.XDMFFile(one.comm, tmp_path / "a.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(one)
    assert_follows_the_map(parsed(xdmf, tmp_path / "a.xdmf"), 2, 1 / 6)


def test_cells_of_unknown_shape_can_only_be_straightened(folder):
    edges = [(1, -1), (2, -1), (2, 1), (1, 2), (0, 2), (0, 1)]
    text = one_gmsh_element(20, np.array([(0, 0), (3, 0), (0, 3), *edges]))
    with pytest.raises(ar.InputError, match=r"triangle cells with 9 nodes.*curved=False"):
        read(folder / "a.msh", text)
    assert sizes(read(folder / "a.msh", text, curved=False))[0] == {7: 4.5}


# Two unit squares. The right one bulges by a parabola of height 0.3, which adds 0.2.
BULGE = """*Node
1, 0, 0\n2, 1, 0\n3, 2, 0\n4, 0, 1\n5, 1, 1\n6, 2, 1\n7, 1.5, 0\n8, 2.3, 0.5\n9, 1.5, 1\n10, 1, 0.5
*Element, type=DC2D4, elset=straight\n1, 1, 2, 5, 4
*Element, type=DC2D8, elset=bulging\n2, 2, 3, 6, 5, 7, 8, 9, 10
*Surface, name=arc\n2, S2
"""


def test_a_curved_domain_has_the_areas_of_its_cells(folder):
    domain = read(folder / "a.inp", BULGE)
    x, normal = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    forms = 1 * domain.dx("straight"), 1 * domain.dx("bulging"), x[0] * normal[0] * domain.ds("arc")
    assert [oracles.assembled(form) for form in forms] == pytest.approx([1, 1.2, 2.2])


def test_curved_cells_are_straightened_on_request(folder):
    domain = read(folder / "a.inp", BULGE, curved=False)
    assert sizes(domain) == ({"straight": 1, "bulging": 1}, {"arc": 1})


RING = "*Node\n1, 1, 0\n2, 2, 0\n3, 1, 3\n*Element, type=DCAX3\n1, 1, 2, 3\n"
GRIDS = "GRID,1,,1.,,0.\nGRID,2,,2.,,0.\nGRID,3,,1.,,3.\nGRID,4,,1.5,,0.\n"
GRIDS += "GRID,5,,1.5,,1.5\nGRID,6,,1.,,1.5\n"


@pytest.mark.parametrize(
    "entry",
    [
        "",
        "CTRAX3,1,1,1,2,3",
        "CTRIAX6,1,1,1,4,2,,3",
        "CTRAX6,1,1,1,2,3,4,5,6",
        "CTRAX6,1,1,1,4,2,5,3,6",
    ],
)
def test_axisymmetric_elements_have_their_radius_first(tmp_path, entry):
    checked = parsed(nastran, tmp_path, GRIDS + entry) if entry else parsed(abaqus, tmp_path, RING)
    assert checked.axisymmetric
    assert checked.points[checked.cells].tolist() == [[[1, 0], [2, 0], [1, 3]]]


def test_nastran_nodes_may_be_cylindrical_or_spherical(tmp_path):
    systems = "CORD2C,1,,0.,0.,0.,0.,0.,1.\n,1.\nCORD2S,2,1,0.,0.,0.,0.,0.,1.\n,1.,90.\n"
    nodes = "GRID,1,0\nGRID,2,,2.,90.\nGRID,3,2,3.,90.,90.\nGRID,4,2,4.\nGRDSET,,1\n"
    checked = parsed(nastran, tmp_path, systems + nodes + "CTETRA,1,1,1,2,3,4")
    assert checked.points == pytest.approx(np.array([[0, 0, 0], [0, 2, 0], [-3, 0, 0], [0, 0, 4]]))


def test_axisymmetric_elements_are_read_as_plane_with_a_warning(folder, warns):
    with warns("axisymmetric elements"):
        domain = read(folder / "ring.inp", RING, axisymmetric=False)
    assert oracles.assembled(1 * domain.dx()) == pytest.approx(1.5)


@pytest.mark.parametrize(("kind", "flag"), [("DCAX3", None), ("DC2D3", True)])
def test_the_domain_is_axisymmetric_by_its_elements_or_on_request(folder, kind, flag):
    assert read(folder / "ring.inp", RING.replace("DCAX3", kind), axisymmetric=flag).axisymmetric


def test_an_option_must_be_a_boolean():
    with pytest.raises(ar.InputError, match="glue must be True or False"):
        ar.read_mesh("a.msh", glue=1e-3)
