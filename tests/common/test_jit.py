import os
from itertools import count
from time import time_ns

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from threadpoolctl import threadpool_info

import adaptreg as ar
from adaptreg.common.jit import for_each_chunk, map_rows, thread_count


@pytest.mark.ranks
def test_there_are_never_more_threads_than_cores(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "999")
    assert thread_count() <= max(1, os.cpu_count() // MPI.COMM_WORLD.size)


@pytest.mark.ranks
def test_blas_has_one_thread_during_a_solve_and_its_own_afterwards():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    before, during = threads(), []
    ar.solve(ar.gallery.sine(2).problem, refine=None, callback=lambda _: during.extend(threads()))
    assert set(during) == {1}
    assert threads() == before


def test_rows_mapped_in_threads_keep_their_order(monkeypatch):
    monkeypatch.setattr("adaptreg.common.jit.thread_count", lambda: 3)
    first, second = np.random.default_rng(0).random((2, 50_003, 2))
    assert np.array_equal(map_rows(np.subtract, first, second), first - second)


@pytest.mark.parametrize("items", [0, 5, 1000, 1003])
def test_threads_cover_each_item_once_and_pass_an_error_on(items, monkeypatch):
    monkeypatch.setattr("adaptreg.common.jit.thread_count", lambda: 3)
    visits = np.zeros(items)
    for_each_chunk(lambda chunk: np.add(visits[chunk], 1, out=visits[chunk]), items, 64)
    assert (visits == 1).all()
    with pytest.raises(ZeroDivisionError):
        for_each_chunk(lambda chunk: 1 / (1000 - chunk.stop), 1000, 64)


def test_a_problem_that_is_stated_again_compiles_nothing(monkeypatch):
    ar.solve(ar.gallery.semilinear(n=2).problem, refine=None)
    monkeypatch.setattr("cffi.FFI.compile", None)
    # No cache on disk has seen the numbers that UFL now gives its variables.
    ufl.classes.Label._counter = count(time_ns())
    assert ar.solve(ar.gallery.semilinear(n=2).problem, refine=None).history
