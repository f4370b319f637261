"""What a checkpoint notes of its problem."""

import numpy as np

from adaptreg.richards.forcing import Forcing
from adaptreg.richards.water import Water


def identity(water: Water, forcing: Forcing, times: list[float]) -> dict[str, list[float]]:
    """Numbers that tell a problem with this initial `water` from others. Collective."""
    network = water.network
    moments, ground, data = network.space.cells.moments, network.ground, []
    for time in times:
        limits = forcing.limits(supply := forcing.supply(time, time), time, time)
        heads = np.zeros((2, network.size))
        heads[:, limits.nodes] = limits.ceilings, limits.floors
        for own in (supply.load, supply.rain, network.by_node(forcing.drains), *heads):
            data += moments(own[network.space.unknowns])
    for opening in forcing.openings:
        data += [len(opening.kind), *network.space.cells.side_moments(opening.entry.where)]
    curves = np.abs(ground.shapes.at(0.0).cubics[..., 3]).sum(axis=(1, 2))
    shapes = np.array(
        [[s.theta_r, s.theta_s, s._length, s._entry_head] for s in ground.shapes.soils]
    )
    soils = (
        *(own[ground.numbers] for own in (curves, *shapes.T)),
        ground.conductivities,
        ground.storages,
    )
    return {
        "soil": [number for own in soils for number in moments(own)],
        "initial": moments(water.position.head[network.space.unknowns]),
        "up, source or boundary": [*ground.up.tolist(), *data],
    }
