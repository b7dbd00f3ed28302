"""Gmsh files through meshio, with what that leaves out."""

import codecs
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from gpufem.errors import MeshError

_HEADER = re.compile(rb"\$MeshFormat\s+(\S+) (\d) (\d+)")


def read_gmsh(path: Path) -> Any:
    """A meshio mesh whose cell sets are the physical groups, by their names and their numbers."""
    import meshio

    data = _plain(path.read_bytes())
    header = _HEADER.search(data)
    if header is None or not data.rstrip().rpartition(b"\n")[2].startswith(b"$End"):
        raise MeshError("It is not a whole Gmsh file: it lacks $MeshFormat, or its last $End line.")
    with tempfile.TemporaryFile() as stream:  # meshio needs a real file
        stream.write(data)
        stream.seek(0)
        try:
            file = meshio.gmsh.main.read_buffer(stream)
        except UnicodeDecodeError:
            raise MeshError("A name in it is not UTF-8 text; save the file as UTF-8.") from None
        # meshio keeps only the first group of each entity, so read the entities again.
        entities = None
        if header[1] == b"4.1" and (start := data.find(b"\n$Entities")) >= 0:
            stream.seek(data.index(b"\n", start + 1) + 1)
            entities = meshio.gmsh._gmsh41._read_entities(
                stream, header[2] == b"0", int(header[3])
            )[0]

    names = {(int(number), int(dim)): name for name, (number, dim) in file.field_data.items()}
    file.cell_sets = {}
    for k, block in enumerate(file.cells):
        if entities is not None:
            numbers = (
                entities[block.dim][file.cell_data["gmsh:geometrical"][k][0]] if len(block) else []
            )
            groups = {int(number): np.arange(len(block)) for number in numbers}
        else:
            own = (
                file.cell_data["gmsh:physical"][k]
                if "gmsh:physical" in file.cell_data
                else np.zeros(0)
            )
            groups = {
                int(number): np.flatnonzero(own == number) for number in np.unique(own[own != 0])
            }
        for number, chosen in groups.items():
            for key in (names.get((number, block.dim)), number):
                if key is not None:
                    file.cell_sets.setdefault(key, [None] * len(file.cells))[k] = chosen
    return file


def _plain(data: bytes) -> bytes:
    """Without what editors add to a text file: a byte-order mark, UTF-16, or their line ends."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data[:100] else data.replace(b"\r", b"\n")
