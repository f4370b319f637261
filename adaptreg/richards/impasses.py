"""Data for which there is no solution: too much water, or too little. All is collective."""

import numpy as np

from adaptreg.control.stepping import Impossible
from adaptreg.domain.cells import describe_point
from adaptreg.domain.pieces import Pieces
from adaptreg.richards.equations import Equations


def check_room(equations: Equations, pieces: Pieces, time: float) -> None:
    """Refuse an inflow into a piece of the mesh that can neither store nor lose it."""
    network = equations.network
    outlets = network.by_node(network.elastic).copy()
    outlets[equations.limits.nodes] = 1.0
    pores, load = network.by_node(network.pores), equations.supply.load
    columns = (
        outlets,
        pores - equations.water,
        load - network.by_node(equations.drains),
        np.abs(load),
    )
    owned = slice(network.space.owned)
    sums = [np.bincount(pieces.of_nodes[owned], column[owned], pieces.count) for column in columns]
    outlets, room, net, gross = network.space.cells.comm.allreduce(np.array(sums, dtype=float))
    for piece in np.flatnonzero(
        (outlets == 0) & ((net - 1e-9 * gross) * equations.dt > np.maximum(room, 0))
    )[:1]:
        raise Impossible(
            f"the soil is full at t = {time + max(room[piece], 0) / net[piece]:.6g}, but "
            f"neumann and source keep adding {net[piece]:.4g} more in a unit of time than can "
            "drain, and water is incompressible. Give the inflow as rain, which runs off, or "
            "add a dirichlet or seepage boundary, or a specific_storage"
        )


def dried_out(equations: Equations, head: np.ndarray, driest: float) -> str:
    """Name a place where more water is taken than the soil can give."""
    space = equations.network.space
    taken = equations.supply.load - equations.supply.rain < 0
    dry = np.flatnonzero(taken & (head < driest))[:1]
    places = np.vstack(space.cells.comm.allgather(space.space.tabulate_dof_coordinates()[dry]))
    if len(places) == 0:
        return ""
    return (
        f"the soil at {describe_point(places[0, : space.cells.dim])} has dried out, and cannot "
        "give what source or neumann takes. A negative rain evaporates only what there is"
    )
