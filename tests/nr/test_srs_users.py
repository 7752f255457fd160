"""An SRS grid with several users."""

import pickle

import numpy as np
import pytest
from sionna.phy.nr import CarrierConfig

import ddlayers as dd
from ddlayers.nr.srs_users import spread_users

CARRIER = CarrierConfig(n_size_grid=8)
USERS = [
    dd.SRSConfig(c_srs=1, num_ports=2),
    dd.SRSConfig(c_srs=1, num_ports=2, comb_offset=1, start_symbol=12, num_symbols=2, n_id=7),
]


def sent(rg):
    """With no data."""
    data = np.zeros((1, rg.num_tx, rg.num_streams_per_tx, int(rg.num_data_symbols)), np.complex64)
    return dd.SRSResourceGridMapper(rg)(data).numpy()[0]


@pytest.mark.parametrize(
    "grid",
    [
        lambda srs: dd.SRSResourceGrid(2, fft_size=128, srs=srs),
        lambda srs: dd.SRSResourceGrid.from_carrier(CARRIER, 2, srs=srs),
    ],
)
def test_each_user_sends_what_they_would_alone_and_is_silent_for_the_others(grid):
    rg = grid(USERS)
    assert (rg.num_tx, rg.num_streams_per_tx) == (2, 2)
    assert np.array_equal(sent(rg), np.concatenate([sent(grid(user)) for user in USERS]))
    assert np.all(np.asarray(rg.pilot_pattern.mask)[..., 10:14, :])
    assert np.array_equal(sent(pickle.loads(pickle.dumps(rg))), sent(rg))


@pytest.mark.parametrize(("num_users", "num_ports"), [(8, 1), (4, 2), (2, 4)])
def test_spread_users_are_orthogonal(num_users, num_ports):
    srs = spread_users(dd.SRSConfig(c_srs=1), num_users, num_ports)
    pilots = sent(dd.SRSResourceGrid.from_carrier(CARRIER, 1, srs=srs))[:, :, 10].reshape(8, -1)
    gram = pilots @ pilots.conj().T
    np.testing.assert_allclose(gram / gram[0, 0], np.eye(8), atol=1e-5)


@pytest.mark.parametrize(
    ("users", "message"),
    [
        ([dd.SRSConfig(), dd.SRSConfig()], r"srs\[0\] and srs\[1\] collide on symbol 10"),
        ([dd.SRSConfig(num_ports=2, cyclic_shift=n) for n in (0, 6)], "collide"),
        ([dd.SRSConfig(), dd.SRSConfig(num_ports=2)], r"num_ports=\[1, 2\]"),
        ([], "srs is empty"),
    ],
)
def test_users_who_cannot_share_a_grid_are_named(users, message):
    with pytest.raises(ValueError, match=message):
        dd.SRSResourceGrid(1, fft_size=96, srs=users)
