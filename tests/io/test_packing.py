"""A long study neither runs out of MPI's communicators nor loses a result."""

import gc
import pickle
from contextlib import contextmanager, suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest

import adaptreg as ar

import meshes
import runs

pytestmark = pytest.mark.two_ranks
WORLD = MPI.COMM_WORLD


@contextmanager
def only(count):
    """Take all communicators but so many. Gives how many were free."""
    gc.collect()
    held = []
    with suppress(MPI.Exception):
        while len(held) < 5000:
            held.append(WORLD.Dup())
    try:
        if len(held) == 5000:
            pytest.skip("this MPI has too many communicators")
        free = len(held)
        for _ in range(count):
            held.pop().Free()
        yield free
    finally:
        for comm in held:
            comm.Free()


def test_a_study_is_stopped_before_mpi_aborts_and_goes_on_with_packed_results():
    problem, kept = runs.stationary(), []
    with only(150):
        with pytest.raises(ar.InputError, match=r"communicators.*ar\.pack"):
            kept.extend(iter(lambda: ar.solve(problem, refine=None), None))
        kept = [ar.pack(result) for result in kept]
        assert kept
        kept += [ar.pack(ar.solve(problem, rtol=0.1)) for _ in range(12)]
        assert kept[0].unpack().estimate.bound == kept[0].bound


def test_a_run_with_too_many_snapshots_keeps_what_it_has():
    def source(x, t):
        return np.exp(-200 * (x[0] - t) ** 2)

    problem = ar.Heat(meshes.box(1, 4), source=source, initial=0.0, dirichlet=0.0)
    times = np.linspace(0, 1, 101)
    with only(130), pytest.raises(ar.ConvergenceError, match="communicators") as caught:
        ar.evolve(problem, 1, refine="adaptive", rtol=0.05, times=times)
    result = caught.value.result
    assert not result.converged
    assert 0 < result.time < 1
    assert [s.time for s in result.snapshots] == pytest.approx(times[times <= result.time + 1e-12])
    start = replace(result, snapshots=())
    with only(130):
        later = ar.evolve(problem, 1, refine="adaptive", rtol=0.05, times=[1], start=start)
    assert later.converged
    assert [s.time for s in later.snapshots] == [1]


def test_a_packed_result_holds_no_communicator_and_becomes_whole_again():
    # mpi4py keeps one for its reductions, from the first on.
    mean_of(runs.rainy(2).u)
    with only(0) as before:
        pass
    result = runs.rainy(2)
    packed, text, mean = ar.pack(result), str(result), mean_of(result.snapshots[1].u)
    del result
    with only(0) as after:
        assert after == before
    whole = pickle.loads(pickle.dumps(packed)).unpack()
    assert str(packed) == str(whole) == text
    assert mean_of(whole.snapshots[1].u) == pytest.approx(mean, rel=1e-13)
    assert list(whole.history) == list(packed.history)


def test_a_packed_result_has_the_nodal_values_on_rank_0():
    problem = ar.Diffusion(meshes.box(2, 3), ar.laws.Linear(), dirichlet=lambda x: x[0] - 2 * x[1])
    packed = ar.pack(ar.solve(problem, refine=None, degree=2))
    assert packed.points.shape == (49 * (WORLD.rank == 0), 2)
    assert packed.u == pytest.approx(packed.points @ [1, -2], abs=1e-12)


def test_a_packed_start_is_refused_with_the_remedy():
    problem = runs.stationary(1)
    packed = ar.pack(ar.solve(problem, refine=None))
    with pytest.raises(ar.InputError, match=r"Pass start\.unpack\(\)"):
        ar.solve(problem, start=packed)
    assert ar.solve(problem, start=packed.unpack(), rtol=0.1).converged


def mean_of(u):
    index_map = u.function_space.dofmap.index_map
    return WORLD.allreduce(u.x.array[: index_map.size_local].sum()) / index_map.size_global


@pytest.mark.two_ranks
def test_results_that_each_rank_has_packed_alone_are_not_mixed_up():
    world, alone = MPI.COMM_WORLD, MPI.COMM_SELF
    rod = ar.box(0, 1, 2, comm=alone)
    problem = ar.Diffusion(rod, ar.laws.Linear(), dirichlet=world.rank + 1.0)
    packed = ar.pack(ar.solve(problem, refine=None))
    assert packed.unpack(alone).at(0.5) == pytest.approx(world.rank + 1)
    if world.size > 1:
        with pytest.raises(ar.InputError, match="COMM_SELF"):
            packed.unpack()
