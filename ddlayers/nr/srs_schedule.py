"""Which slots of a grid carry the SRS."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..checks import integer
from .carrier import Carrier
from .srs_config import SRSConfig
from .srs_generator import is_sent


class _DefaultSlots(tuple[int, ...]):
    """Reads as (0, 1) in a signature, yet can be told from a (0, 1) that the caller wrote."""


DEFAULT_SLOTS = _DefaultSlots((0, 1))


def resolve_slots(
    srs_slots: Any, num_slots: int, users: tuple[SRSConfig, ...], carrier: Carrier
) -> tuple[int, ...]:
    """The sorted slots that carry any SRS, by the rules of ``SRSResourceGrid``'s ``srs_slots``."""
    is_default = isinstance(srs_slots, _DefaultSlots)
    if is_default and all(user.period == 1 for user in users):
        return tuple(DEFAULT_SLOTS[:num_slots])

    def timing(user: SRSConfig) -> str:
        first = next(s for s in range(user.period) if is_sent(user, carrier, s))
        return (
            f"with period={user.period} and offset={user.offset} the SRS is sent in the grid's "
            f"slots {first}, {first + user.period}, ..."
        )

    def is_used(slot: int) -> bool:
        return any(is_sent(user, carrier, slot) for user in users)

    is_listed = not is_default and srs_slots is not None
    slots = (
        _listed_slots(srs_slots, num_slots)
        if is_listed
        else tuple(filter(is_used, range(num_slots)))
    )
    for slot in itertools.filterfalse(is_used, slots):
        raise ValueError(
            f"srs_slots lists slot {slot}, but {timing(users[0])} List only those, or pass "
            "srs_slots=None for all of them."
        )
    for index, user in enumerate(users):
        if not any(is_sent(user, carrier, slot) for slot in slots):
            whose = f" of srs[{index}]" if len(users) > 1 else ""
            remedy = "List one of those." if is_listed else "Raise num_slots or change the offset."
            raise ValueError(
                f"A grid of num_slots={num_slots} would have no pilots{whose}: "
                f"{timing(user)} {remedy}"
            )
    return slots


def _listed_slots(srs_slots: Any, num_slots: int) -> tuple[int, ...]:
    if isinstance(srs_slots, np.ndarray):
        srs_slots = srs_slots.tolist()
    if isinstance(srs_slots, (str, bytes)) or not isinstance(srs_slots, Iterable):
        raise TypeError(
            f"srs_slots must be a sequence of slot indices such as (0, 1), or None, not "
            f"{srs_slots!r}."
        )
    slots: set[int] = set()
    for entry in srs_slots:
        slot = integer("srs_slots entry", entry, 0, num_slots - 1, f"for num_slots={num_slots}")
        if slot in slots:
            raise ValueError(f"srs_slots lists slot {slot} twice: list each slot once.")
        slots.add(slot)
    if not slots:
        raise ValueError(
            "srs_slots is empty, so the grid would have no pilots: list at least one slot, or "
            "pass None for every slot that the period allows."
        )
    return tuple(sorted(slots))
