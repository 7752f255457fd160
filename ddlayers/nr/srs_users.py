"""The SRS resources of a cell's users."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .srs_config import SRSConfig
from .srs_generator import check_is_config
from .tables import NUM_CYCLIC_SHIFTS

#: Two ports collide if their pilots correlate this much on the subcarriers that they share.
COLLISION = 0.9


def checked_users(srs: Any) -> tuple[SRSConfig, ...]:
    """One config for each user, from a config or a sequence of them."""
    users = tuple(srs) if isinstance(srs, Sequence) and not isinstance(srs, str) else (srs,)
    if not users:
        raise ValueError("srs is empty. Pass an SRSConfig, or one for each user.")
    for user in users:
        check_is_config("srs", user)
    ports = [user.num_ports for user in users]
    if len(set(ports)) > 1:
        raise ValueError(
            f"The users have num_ports={ports}, but a Sionna grid gives every transmitter the same "
            "number of streams. Use one num_ports for all."
        )
    return users


def num_streams(users: tuple[SRSConfig, ...]) -> int:
    """Over all users."""
    return len(users) * users[0].num_ports


def check_apart(pilots: np.ndarray, symbols: np.ndarray) -> None:
    """Refuse ``pilots [user, port, symbol, subcarrier]`` that no receiver could tell apart."""
    for one, other in itertools.combinations(range(len(pilots)), 2):
        products = pilots[one, :, None] * pilots[other].conj()
        alike = abs(products.sum(-1)) > COLLISION * abs(products).sum(-1)
        for row in np.flatnonzero(alike.any((0, 1))):
            raise ValueError(
                f"The SRS of srs[{one}] and srs[{other}] collide on symbol {symbols[row]}: they "
                "send the same sequence on the same subcarriers. Give one of them another "
                "comb_offset, cyclic_shift, start_symbol or offset."
            )


def spread_users(srs: SRSConfig, num_users: int, num_ports: int) -> SRSConfig | list[SRSConfig]:
    """Copies of a comb-4 resource, on other combs as far as those last, and then other shifts."""
    srs = dataclasses.replace(srs, num_ports=num_ports)
    if num_users == 1:
        return srs
    half_turn = NUM_CYCLIC_SHIFTS[srs.comb] // 2
    return [
        dataclasses.replace(srs, comb_offset=(0, 2, 1, 3)[n % 4], cyclic_shift=n // 4 * half_turn)
        for n in range(num_users)
    ]
