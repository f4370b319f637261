"""Files in every format, with every quirk, give the domain of a clean one."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io, mesh

import adaptreg as ar
from adaptreg.mesh.domain import cells_of, parts_of

import mesh_files

pytestmark = pytest.mark.two_ranks
WORLD = MPI.COMM_WORLD
FOLDER = Path(__file__).parents[3] / "shared" / "meshes"
OTHERS = sorted([*FOLDER.glob("*.msh"), *FOLDER.glob("*.xdmf")])
WITH_QUADRILATERALS = ("mfem_compass.msh", "skfem_mixedtriquad.msh")
CLEAN = mesh_files.clean()
# The size of each part, and its centre less the mesh's lowest corner.
NAMED = {
    "region clay": (1, 0.5, 0.5),
    "region sand": (1, 1.5, 0.5),
    "boundary inlet": (1, 0, 0.5),
    "boundary top": (2, 1, 1),
}
NUMBERED = dict(
    zip(["region 1", "region 2", "boundary 3", "boundary 4"], NAMED.values(), strict=True)
)
FLAVOURS = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]


def read(path, contents):
    if WORLD.rank == 0:
        if callable(contents):
            contents(path)
        else:
            path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return ar.read_mesh(path)


def assert_parts(domain, expected, only=False):
    cells, (regions, boundaries) = cells_of(domain), parts_of(domain)
    corner = np.min(WORLD.allgather(domain.mesh.geometry.x.min(axis=0, initial=np.inf)), axis=0)
    found = {"all": (cells.volumes, cells.midpoints())}
    found |= {f"region {k}": (cells.volumes[v], cells.midpoints()[v]) for k, v in regions.items()}
    found |= {
        f"boundary {k}": (cells.areas(v), cells.side_midpoints(v)) for k, v in boundaries.items()
    }
    expected = {"all": (2, 1, 0.5)} | expected
    assert found.keys() == expected.keys() if only else found.keys() >= expected.keys()
    for name, (size, *centre) in expected.items():
        sizes, midpoints = found[name]
        assert WORLD.allreduce(sizes.sum()) == pytest.approx(size), name
        moments = WORLD.allreduce(sizes @ (midpoints - corner)[:, :2])
        assert moments / size == pytest.approx(centre, abs=1e-8), name


def regrouped(*tags, names=None):
    entities = [(rows, tag) for (rows, _), tag in zip(CLEAN.entities, tags, strict=True)]
    return mesh_files.Model(CLEAN.points, entities, CLEAN.names if names is None else names)


QUIRKS = {
    "clean": (CLEAN, NAMED | NUMBERED),
    "no groups": (regrouped([], [], [], [], names={}), {}),
    "all saved": (CLEAN.adding(mesh_files.edges(CLEAN.points, 0, 2), []), NAMED),
    "partly tagged": (regrouped([], [2], [3], []), {"region sand": (1, 1.5, 0.5)}),
    "in two groups": (
        regrouped([1, 7], [7, 2], [3, 8], [4, 8]),
        NAMED | {"region 7": (2, 1, 0.5), "boundary 8": (3, 2 / 3, 5 / 6)},
    ),
    # An inner facet has a side in each of its two cells.
    "interface": (
        CLEAN.adding(mesh_files.edges(CLEAN.points, 0, 1), [5], "cut"),
        NAMED | {"boundary cut": (2, 1, 0.5)},
    ),
    "one number and name in two dimensions": (
        regrouped([1], [2], [1], [2], names={(2, 1): "a", (1, 2): "a"}),
        {"region a": (1, 0.5, 0.5), "boundary a": (2, 1, 1), "boundary 1": (1, 0, 0.5)},
    ),
    "plane y = 3": (CLEAN.moved(lambda x: x[:, [0, 2, 1]] + [0, 3, 0]), NAMED),
    "plane x = 0": (CLEAN.moved(lambda x: x[:, [2, 0, 1]]), NAMED),
    "unused nodes": (
        mesh_files.Model(
            np.vstack([[9, 9, 9], CLEAN.points, [-1, 0, 4]]),
            [(rows + 1, tags) for rows, tags in CLEAN.entities],
            CLEAN.names,
        ),
        NAMED,
    ),
    "clockwise": (replace(CLEAN, entities=[(r[:, ::-1], t) for r, t in CLEAN.entities]), NAMED),
    "far away": (CLEAN.moved(lambda x: np.add(x, [5e5 + 0.1, 5e6 + 0.3, 812.7])), NAMED),
    "odd names": (
        replace(CLEAN, names={(2, 1): "argile séchée", (1, 4): "l'été \\ $End"}),
        {"region argile séchée": (1, 0.5, 0.5), "boundary l'été \\ $End": (2, 1, 1)},
    ),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_a_gmsh_file_with_a_quirk_gives_the_clean_domain(folder, quirk):
    model, expected = QUIRKS[quirk]
    for flavour in FLAVOURS:
        domain = read(folder / "quirk.MSH", mesh_files.gmsh(model, *flavour))
        assert_parts(domain, expected, only=quirk in ("clean", "no groups"))


def test_the_quirks_do_not_change_a_solution(folder):
    bounds = []
    for quirk in ("clean", "all saved", "interface", "plane y = 3", "clockwise", "far away"):
        domain = read(folder / "quirk.msh", mesh_files.gmsh(QUIRKS[quirk][0]))
        problem = ar.Diffusion(domain, ar.laws.Linear(), source={"clay": 1}, dirichlet={"top": 0})
        bounds.append(ar.solve(problem, refine=None).estimate.bound)
    assert bounds == pytest.approx([bounds[0]] * 6, rel=1e-7)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_from_windows_keeps_its_names(folder, encoding):
    texts = {
        f"{version}.msh": mesh_files.gmsh(CLEAN, version).decode() for version in ("2.2", "4.1")
    }
    for name, text in (texts | {"job.INP": mesh_files.abaqus(CLEAN)}).items():
        data = text.replace("clay", "Löß 1").replace("\n", "\r\n").encode(encoding)
        assert_parts(read(folder / name, data), {"region Löß 1": (1, 0.5, 0.5)})


def test_names_that_format_2_has_lost_are_left_out_with_a_warning(folder, warns):
    with warns("Mesh.SaveAll"):
        domain = read(folder / "all.msh", mesh_files.gmsh(regrouped([], [], [], []), "2.2"))
    assert_parts(domain, {}, only=True)


def test_abaqus_sets_and_surfaces_become_parts(folder):
    text = mesh_files.abaqus(CLEAN)
    assert_parts(read(folder / "job.inp", text), NAMED, only=True)
    moved = text.replace("*End Instance", "5., 0., 0.\n*End Instance")
    assert (
        WORLD.allreduce(read(folder / "part.inp", moved).mesh.geometry.x.max(initial=0), MPI.MAX)
        == 7
    )
    assert_parts(read(folder / "main.inp", "*INCLUDE, INPUT=job.inp\n*Step\n"), NAMED, only=True)


def test_the_faces_of_an_abaqus_tetrahedron_are_numbered_as_its_manual_says(folder):
    text = "*Node\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n*Element, type=C3D4\n1,1,2,3,4\n"
    domain = read(
        folder / "one.inp", text + "".join(f"*Surface, name=S{i}\n1, S{i}\n" for i in "1234")
    )
    centres = [cells_of(domain).side_midpoints(s).sum(axis=0) for s in parts_of(domain)[1].values()]
    expected = [[1, 1, 0], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
    assert 3 * WORLD.allreduce(np.array(centres)) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(("array", "binary"), [("gmsh:physical", True), ("MaterialIDs", False)])
def test_vtu_arrays_and_field_data_become_parts(folder, array, binary):
    fields = "".join(
        f'<DataArray type="Int32" Name="{name}" format="ascii">{tag} {dim}</DataArray>'
        for (dim, tag), name in CLEAN.names.items()
    )

    def write(path):
        mesh_files.as_meshio(CLEAN, array).write(path, "vtu", binary=binary)
        text = path.read_text().replace("<Piece", f"<FieldData>{fields}</FieldData><Piece")
        path.write_text(text.replace('version="0.1"', 'version="2.2"'))

    assert_parts(read(folder / "grid.VTU", write), NAMED | NUMBERED, only=True)


def test_the_sets_that_meshio_writes_keep_their_names(folder):
    file = mesh_files.as_meshio(CLEAN, "clay-sand-inlet-top")
    file.cell_data = {name: [tags - 1 for tags in data] for name, data in file.cell_data.items()}
    assert_parts(read(folder / "sets.vtu", file.write), NAMED)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx_keeps_its_tags(folder, encoding):
    def write(path):
        box = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [2, 1]], [4, 2])
        box.topology.create_connectivity(1, 2)
        cells, top = np.arange(16), mesh.locate_entities(box, 1, lambda x: x[1] == 1)
        soils = 1 + (mesh.compute_midpoints(box, 2, cells.astype(np.int32))[:, 0] > 1)
        tags = {"soils": (2, cells, soils.astype(np.int32)), "top": (1, top, 4)}
        with io.XDMFFile(box.comm, path, "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
            file.write_mesh(box)
            for name, marks in tags.items():
                (tagged := mesh.meshtags(box, *marks)).name = name
                file.write_meshtags(tagged, box.geometry)

    expected = {name: NUMBERED[name] for name in ("region 1", "region 2", "boundary 4")}
    assert_parts(
        read(folder / "box.xdmf", write), expected | {"boundary top": (2, 1, 1)}, only=True
    )
    if encoding == "HDF5":
        with pytest.raises(ar.InputError, match="not a complete XDMF"):
            read(folder / "box.xdmf", lambda _: (folder / "box.h5").write_bytes(b"\x89HDF\r\n"))
        with pytest.raises(ar.InputError, match=r"'box\.h5', which is missing"):
            read(folder / "box.xdmf", lambda _: (folder / "box.h5").unlink())


def xdmf():
    """Cells and facets in one grid, with the names as meshio lists them."""
    mixed = [[4, *r] if len(r) == 3 else [2, 2, *r] for rows, _ in CLEAN.entities for r in rows]
    tags = [tags[0] for rows, tags in CLEAN.entities for _ in rows]
    names = "".join(f'<map key="{v}" dim="{d}">{t}</map>' for (d, t), v in CLEAN.names.items())

    def item(values):
        shape, text = (" ".join(map(str, row)) for row in (np.shape(values), np.ravel(values)))
        return f'<DataItem Dimensions="{shape}" Format="XML">{text}</DataItem>'

    return (
        f'<Xdmf Version="3.0"><Domain><Grid><Information><![CDATA[<main>{names}</main>]]>'
        f'</Information><Geometry GeometryType="XYZ">{item(CLEAN.points)}</Geometry>'
        f'<Topology TopologyType="Mixed">{item(np.concatenate(mixed))}</Topology>'
        f'<Attribute Name="gmsh:physical" Center="Cell">{item(tags)}</Attribute>'
        "</Grid></Domain></Xdmf>"
    )


def test_xdmf_with_mixed_cells_keeps_its_names(folder):
    assert_parts(read(folder / "mixed.XDMF", xdmf()), NAMED | NUMBERED, only=True)


def test_curved_cells_are_straightened_with_a_warning(folder, warns):
    points = [[0, 0, 0], [4, 0, 0], [0, 1, 0], [2, -1, 0], [2, 1, 0], [0, 0.5, 0]]
    file = meshio.Mesh(np.array(points), [("triangle6", [range(6)])])
    for name, kind in (("a.msh", "gmsh22"), ("a.vtu", "vtu"), ("a.inp", "abaqus")):
        with warns("straightened"):
            domain = read(folder / name, lambda path, kind=kind: file.write(path, kind))
        assert_parts(domain, {"all": (2, 4 / 3, 1 / 3)})


def test_a_file_that_is_cut_anywhere_is_refused(folder):
    if WORLD.rank == 0:
        mesh_files.as_meshio(CLEAN).write(folder / "whole.vtu")
    files = [("cut.msh", mesh_files.gmsh(CLEAN, *flavour)) for flavour in FLAVOURS]
    files += [
        ("cut.xdmf", xdmf()),
        ("cut.inp", mesh_files.abaqus(CLEAN)[:-1].partition("*End Part")[0]),
    ]
    files += [("cut.vtu", WORLD.bcast(WORLD.rank or (folder / "whole.vtu").read_bytes()))]
    for name, data in files:
        for end in np.linspace(0, len(data) - 2, 9, dtype=int):
            with pytest.raises(ar.InputError, match="not a complete"):
                read(folder / name, data[:end])


def vtu(points, *cells):
    return lambda path: meshio.Mesh(np.array(points, dtype=float), list(cells)).write(path)


SQUARE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]]
TWO, FOUR = (mesh_files.gmsh(CLEAN, version).decode() for version in ("2.2", "4.1"))
HUGE = 10**12
BAD = {
    "a.stl": ("solid", "no mesh file of a known kind"),
    "nodes 2.msh": (TWO.replace("Nodes\n15", f"Nodes\n{HUGE}"), "limit is 100,000,000"),
    "cells 2.msh": (TWO.replace("Elements\n22", f"Elements\n{HUGE}"), "limit"),
    "nodes 4.msh": (FOUR.replace("1 15 1 15", f"1 {HUGE} 1 15"), "limit"),
    "cells 4.msh": (FOUR.replace("4 22 1 22", f"4 {HUGE} 1 22"), "limit"),
    "number.msh": (FOUR.replace("\n15\n", f"\n{HUGE}\n"), "limit"),
    "huge.xdmf": (xdmf().replace('"15 3"', f'"{HUGE} 3"'), "limit"),
    "huge.vtu": (f'<VTKFile><Piece NumberOfPoints="{HUGE}"/></VTKFile>', "limit"),
    "huge.inp": (f"*Nset, nset=a, generate\n1, {HUGE}\n", "limit"),
    "fewer.msh": (TWO.replace("Elements\n22", "Elements\n21"), "claims 21 elements and has 22"),
    "more.msh": (FOUR.replace("1 15 1 15", "1 16 1 16"), "claims 16 nodes and has 15"),
    "lost node.msh": (FOUR.replace("\n1\n2\n", "\n16\n2\n"), "nodes that it does not define"),
    "lost node.inp": (mesh_files.abaqus(CLEAN).replace("  15,", "  16,"), "the node 15"),
    "pieces.vtu": ("<VTKFile><Piece/><Piece/></VTKFile>", "2 pieces"),
    "mixed.vtu": (
        vtu(SQUARE, ("triangle", [[1, 4, 2]]), ("quad", [[0, 1, 2, 3]])),
        "1 quadrilateral",
    ),
    "quad.inp": ("*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*Element,type=DC2D4\n1,1,2,3,4", "quadrilat"),
    "flat.vtu": (
        vtu(np.array([[0, 0, 0], [0.1, 0.3, 0], [0.3, 0.9, 0]]) + 5e6, ("triangle", [[0, 1, 2]])),
        "zero area",
    ),
    "repeated.vtu": (vtu(SQUARE, ("triangle", [[0, 1, 2], [0, 2, 2]])), "zero area"),
    "overlap.vtu": (vtu(SQUARE, ("triangle", [[1, 2, 0], [1, 2, 3], [1, 2, 4]])), "overlap"),
    "dome.msh": (mesh_files.gmsh(CLEAN.moved(lambda x: x + [0, 0, 1] * x[:, :1] ** 2)), "surface"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_refused_with_its_cause(folder, name):
    contents, message = BAD[name]
    with pytest.raises(ar.InputError, match=message):
        read(folder / name, contents)


@pytest.mark.parametrize("path", OTHERS, ids=lambda path: path.name)
@pytest.mark.filterwarnings("ignore:.*straightened")
def test_a_file_of_other_people_solves_or_is_refused(path):
    if path.name in WITH_QUADRILATERALS:
        with pytest.raises(ar.InputError, match="quadrilateral"):
            ar.read_mesh(path)
    else:
        problem = ar.Diffusion(ar.read_mesh(path), ar.laws.Linear(), source=1, dirichlet=0)
        assert ar.solve(problem, refine=None).estimate.guaranteed
