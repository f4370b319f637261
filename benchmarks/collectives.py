"""Count what MPI is asked to do in one Newton step with multigrid and its bound, on 2 ranks.

    python benchmarks/collectives.py

A small library stands before MPI, so the calls of PETSc and DOLFINx count too. It needs Linux, and
the `mpi.h` of the binary wheel.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

# For each call: its kind, its parameters' types, and the bytes that it sends.
INTS, BUFFER, TYPE = "const int*", "const void*", "MPI_Datatype"
VARIABLE = [BUFFER, INTS, INTS, TYPE, "void*", INTS, INTS, TYPE, "MPI_Comm"]
REGULAR = [BUFFER, "int", TYPE, "void*", "int", TYPE, "MPI_Comm"]
CALLS = {
    "Allreduce": (0, [BUFFER, "void*", "int", TYPE, "MPI_Op", "MPI_Comm"], "a2 * size(a3)"),
    "Bcast": (0, ["void*", "int", TYPE, "int", "MPI_Comm"], "a1 * size(a2)"),
    "Allgather": (0, REGULAR, "a4 * size(a5)"),
    "Alltoall": (1, REGULAR, "2 * a4 * size(a5)"),
    "Alltoallv": (1, VARIABLE, "(a1[0] + a1[1]) * size(a3)"),
    "Neighbor_alltoallv": (2, VARIABLE, "(a1 ? a1[0] : 0) * size(a3)"),
    "Ineighbor_alltoallv": (2, [*VARIABLE, "MPI_Request*"], "(a1 ? a1[0] : 0) * size(a3)"),
    "Isend": (2, [BUFFER, "int", TYPE, "int", "int", "MPI_Comm", "MPI_Request*"], "a1 * size(a2)"),
}
# mpi4py calls the variants for large counts.
LARGE, PLACES = "const MPI_Count*", "const MPI_Aint*"
for call, spots in {
    "Allreduce": [2],
    "Bcast": [1],
    "Allgather": [1, 4],
    "Alltoall": [1, 4],
}.items():
    types = ["MPI_Count" if spot in spots else name for spot, name in enumerate(CALLS[call][1])]
    CALLS[f"{call}_c"] = CALLS[call][0], types, CALLS[call][2]
types = [BUFFER, LARGE, PLACES, TYPE, "void*", LARGE, PLACES, TYPE, "MPI_Comm"]
CALLS["Alltoallv_c"] = 1, types, CALLS["Alltoallv"][2]
KINDS = ("reductions and broadcasts", "all-to-all exchanges", "exchanges with neighbours")


def shim():
    lines = ["#include <mpi.h>", "long counts[6];"]
    lines.append("static long size(MPI_Datatype t) { int s; PMPI_Type_size(t, &s); return s; }")
    for name, (kind, types, sent) in CALLS.items():
        names = [f"a{place}" for place in range(len(types))]
        parameters = ", ".join(map(" ".join, zip(types, names, strict=True)))
        body = f"counts[{kind}]++; counts[{kind + 3}] += {sent};"
        lines.append(
            f"int MPI_{name}({parameters}) {{ {body} return PMPI_{name}({', '.join(names)}); }}"
        )
    return "\n".join(lines)


def count(library):
    import adaptreg as ar

    counts, seen = (ctypes.c_long * 6).in_dll(ctypes.CDLL(library), "counts"), []
    warnings.simplefilter("ignore")
    result = ar.solve(
        ar.gallery.kink_square(16).problem,
        refine="uniform",
        rtol=1e-9,
        max_dofs=257**2,
        linear_solver="multigrid",
        callback=lambda row: seen.append(list(counts)),
    )
    if result.domain.mesh.comm.rank == 0:
        for row, earlier, after, before in zip(
            result.history[1:], result.history, seen[1:], seen, strict=False
        ):
            if row.level == earlier.level > 2:
                made = [now - then for now, then in zip(after, before, strict=True)]
                parts = [
                    f"{made[k]} {kind} of {made[k + 3]:,} bytes" for k, kind in enumerate(KINDS)
                ]
                print(f"{row.dofs:,} unknowns, {row.linear_iterations} cycles: {'; '.join(parts)}")


if __name__ == "__main__" and sys.argv[1:]:
    count(sys.argv[1])
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        library, home = f"{folder}/counts.so", Path(sys.prefix)
        flags = [f"-I{home}/include", f"-L{home}/lib", f"-Wl,-rpath,{home}/lib", "-lmpi"]
        command = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library, *flags]
        subprocess.run(command, input=shim(), text=True, check=True)
        command = [
            home / "bin/mpiexec",
            "-n",
            "2",
            "env",
            f"LD_PRELOAD={library}",
            sys.executable,
            __file__,
            library,
        ]
        subprocess.run(command, env=os.environ, stdin=subprocess.DEVNULL, check=True)
