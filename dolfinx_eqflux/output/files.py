"""Files of cell values that ParaView opens."""

import re
from collections.abc import Mapping

import dolfinx
from dolfinx import fem, io

from dolfinx_eqflux.cells.maps import coordinate_element
from dolfinx_eqflux.output.paths import PathLike, writable_path

__all__ = ["write_cell_values"]


def write_cell_values(fields: Mapping[str, fem.Function], path: PathLike) -> None:
    """Write DG0 functions of one mesh, by these names, in the format of the suffix. Collective."""
    msh = next(iter(fields.values())).function_space.mesh
    file = writable_path(msh.comm, path, [".pvd", ".xdmf", *[".bp"] * dolfinx.has_adios2])
    named: dict[str, fem.Function] = {}
    for label, field in fields.items():
        name = re.sub(r"\W", "_", label)  # HDF5 takes a slash for a group.
        while name in named:
            name += "_"
        named[name] = fem.Function(field.function_space, field.x, name)

    if file.suffix == ".pvd":
        with io.VTKFile(msh.comm, file, "w") as writer:
            writer.write_function(list(named.values()))
    elif file.suffix == ".bp":
        with io.VTXWriter(msh.comm, file, list(named.values())) as writer:
            writer.write(0.0)
    else:
        if coordinate_element(msh).degree > 2:
            raise ValueError("XDMF holds no geometry of a degree above 2; let path end in .pvd.")
        writable_path(msh.comm, file.with_suffix(".h5"), [".h5"])
        with io.XDMFFile(msh.comm, file, "w") as writer:
            writer.write_mesh(msh)
            for function in named.values():
                writer.write_function(function)
