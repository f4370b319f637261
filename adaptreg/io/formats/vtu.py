"""VTK's unstructured grids, which meshio parses."""

import re
import unicodedata
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio

from adaptreg.io.formats.raw_mesh import MeshFileError, RawMesh, check_declared_count, incomplete


def read(path: Path, data: bytes) -> RawMesh:
    """The mesh, with the parts that its cell data and field data give."""
    pieces = re.findall(rb"<Piece\b[^>]*>", data)
    if b"</VTKFile>" not in data[-200:] or not pieces:
        raise incomplete("VTU", "it has no end or no unstructured piece")
    if len(pieces) > 1:
        raise MeshFileError(
            f"has {len(pieces)} pieces. Merge them, as ParaView's Clean to Grid does."
        )
    claims = dict(re.findall(rb"NumberOf(Points|Cells)\s*=\s*[\"']\s*(\d+)", pieces[0]))
    for what, count in claims.items():
        check_declared_count(int(count), what.decode().lower())
    with TemporaryDirectory() as folder:
        # meshio refuses the later versions, which differ in hexahedra and ghost arrays only.
        copy = Path(folder, "copy.vtu")
        copy.write_bytes(re.sub(rb"(<VTKFile[^>]*\bversion=.)[\d.]+", rb"\g<1>1.0", data, count=1))
        file = meshio.vtu.read(copy)
    if skipped := int(claims[b"Cells"]) - sum(map(len, file.cells)):
        raise MeshFileError(
            f"has {skipped:,} cells of a kind such as strips or voxels. Triangulate it."
        )
    raw = RawMesh(file.points, file.cells)
    raw.tag_by_arrays(file.cells, file.cell_data)
    for name, pair in file.field_data.items():
        if pair.size == 2 and pair.dtype.kind in "iu" and 0 <= pair.flat[1] <= 3:
            raw.name(unicodedata.normalize("NFC", name), int(pair.flat[1]), int(pair.flat[0]))
    return raw
