"""Which transmissions are combined, and what a block that has passed may do to later ones."""

from dataclasses import replace

import numpy as np
import pytest
from support import normal

from mimodet import nr

USER = nr.PUSCH(8, 9)
# The noise variances at which USER's block passes alone, and at which it takes two transmissions.
CLEAN, NOISY = 0.01, 1.6


def message_of(user, seed):
    return np.random.default_rng(seed).integers(2, size=user.message_bits)


def received(user, message, noise_var, slot=0, blocks=None):
    y = user.transmit(message, slot, blocks) @ [[1, 1j]]
    return y + noise_var**0.5 * normal(np.random.default_rng([slot, user.rnti]), *y.shape)


def receive(user, message, noise_var, earlier=None, slot=0):
    y = received(user, message, noise_var, slot)
    return nr.receive(y, [user], slot, detector="lmmse", earlier=[earlier])[0]


@pytest.mark.parametrize("rv", range(4))
@pytest.mark.parametrize("user", [nr.PUSCH(2, 4), USER, nr.PUSCH(30, 27)], ids=["2", "8", "30"])
def test_a_block_that_has_passed_is_not_taken_for_another(user, rv):
    first = message_of(user, 0)
    passed, again = receive(user, first, 1e-3), replace(user, rv=rv)
    similar = first.copy()
    similar[100] ^= 1
    for other in message_of(user, 1), similar:
        for slot, noise_var in enumerate([1e-3, 0.05, 0.3, 1.5, 6, 100]):
            got = receive(again, other, noise_var, passed, slot)
            assert got.failed or np.array_equal(got.message, other)
            assert got.failed == receive(again, other, noise_var, None, slot).failed


@pytest.mark.parametrize(("rv", "noise_var"), [(0, NOISY), (1, CLEAN), (2, NOISY), (3, NOISY)])
def test_a_block_that_has_passed_is_recognised_where_it_could_not_be_decoded(rv, noise_var):
    message, again = message_of(USER, 0), replace(USER, rv=rv)
    assert receive(again, message, noise_var).failed
    drowned = receive(again, message, 1000, receive(USER, message, CLEAN))
    got = receive(again, message, noise_var, drowned)
    assert (drowned.failed, got.failed) == (True, False)
    assert np.array_equal(got.message, message)


def test_a_block_that_has_passed_does_not_fix_the_size_of_another():
    other = replace(USER, mcs=16)
    passed = receive(USER, message_of(USER, 0), CLEAN)
    got = receive(other, message_of(other, 1), CLEAN, passed)
    assert np.array_equal(got.message, message_of(other, 1))


def test_a_block_that_has_failed_does_not_spoil_another():
    failed = receive(replace(USER, rv=2), message_of(USER, 0), CLEAN)
    got = receive(USER, message_of(USER, 1), 0.4, failed)
    assert (failed.failed, got.failed) == (True, False)
    assert np.array_equal(got.message, message_of(USER, 1))


def test_each_of_several_slots_follows_its_own_earlier_block():
    a, b, c, d = (message_of(USER, seed) for seed in range(4))
    first = [received(USER, *sent) for sent in [(a, CLEAN, 0), (b, NOISY, 1), (c, CLEAN, 2)]]
    (earlier,) = nr.receive(first, [USER], detector="lmmse")
    again = replace(USER, rv=2)
    y = received(again, [a, b, d], NOISY, 3)
    (got,) = nr.receive(y, [again], 3, detector="lmmse", earlier=[earlier])
    assert earlier.failed.tolist() == [False, True, False]
    assert got.failed.tolist() == [False, False, True]
    assert np.array_equal(got.message[:2], [a, b])


def test_the_first_transmission_fixes_the_size_and_the_graph():
    first = replace(USER, mcs=16)
    message, again = message_of(first, 0), replace(USER, mcs=24, rv=2)
    y = received(replace(again, size=first.message_bits), message, CLEAN)
    earlier = [receive(first, message, 0.5)]
    (got,) = nr.receive(y, [again], earlier=earlier)
    assert (earlier[0].failed, got.failed) == (True, False)
    assert np.array_equal(got.message, message)
    with pytest.raises(ValueError, match="size is 24, but the earlier block has"):
        nr.receive(y, [replace(again, size=24)], earlier=earlier)
    with pytest.raises(ValueError, match="first_mcs is 25, but the earlier block has the other"):
        nr.receive(y, [replace(again, first_mcs=25)], earlier=earlier)
