import numpy as np
import pytest

from spdesampler import InputError
from spdesampler.parallel import exchange, large, together, world
from spdesampler.parallel.exchange import Numbering, Route

pytestmark = pytest.mark.parallel


def test_a_route_fetches_any_rows_and_adds_as_its_transpose():
    comm = world()
    owners = np.random.default_rng(0).integers(max(1, comm.size - 1), size=50)
    held = np.flatnonzero(owners == comm.rank)
    wanted = np.random.default_rng(comm.rank).integers(50, size=0 if comm.rank == 1 else 30)
    route = Route.to_ids(comm, held, wanted)
    assert (route.fetch(np.outer(held, [1, 2])) == np.outer(wanted, [1, 2])).all()
    counts = comm.allreduce(np.bincount(wanted, minlength=50))
    assert (route.add(np.ones(len(wanted))) == counts[held]).all()


def test_shared_keys_get_one_number_and_one_owner():
    comm = world()
    keys = np.random.default_rng(comm.rank).permutation(40)[:25].astype(np.uint64)
    numbering = Numbering(comm, np.column_stack([keys % 3, keys]))
    found = np.hstack(comm.allgather(np.array([keys, numbering.numbers, numbering.owned], int)))
    distinct = len(set(found[0]))
    assert np.unique(found[:2], axis=1).shape[1] == distinct
    assert sorted(found[1, found[2] == 1]) == list(range(distinct))


def test_an_error_on_one_rank_is_raised_on_all():
    comm = world()
    with pytest.raises(InputError, match="the last"), together(comm):
        if comm.rank == comm.size - 1:
            raise InputError("the last rank failed")


@pytest.mark.parametrize("limit", [1, 100, 700, 2**30])
def test_an_exchange_in_short_rounds_delivers_the_same(monkeypatch, limit):
    monkeypatch.setattr(exchange, "_MOST_BYTES", limit)
    comm = world()
    counts = np.random.default_rng(limit).integers(3, size=(comm.size, comm.size)) ** 4

    def rows(pairs):
        found = [(a, b, i) for a, b in pairs for i in range(counts[a, b])]
        return np.array(found, float).reshape(-1, 3)

    mine = np.asfortranarray(rows((comm.rank, other) for other in range(comm.size)))
    got = exchange.swap(comm, mine, counts[comm.rank], counts[:, comm.rank])
    np.testing.assert_array_equal(got, rows((other, comm.rank) for other in range(comm.size)))


def test_large_objects_are_gathered_scattered_and_broadcast():
    comm = world()
    pieces = large(comm).gather(np.arange(comm.rank))
    np.testing.assert_array_equal(large(comm).scatter(pieces), np.arange(comm.rank))
    assert [len(piece) for piece in large(comm).bcast(pieces)] == list(range(comm.size))
