"""The SRS of one slot: ports, timing and frequency position (TS 38.211 6.4.1.4)."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .carrier import SUBCARRIERS_PER_PRB, Carrier, carrier_arguments, nr_carrier
from .sequences import MIN_LENGTH, base_sequence, group_and_number
from .srs_config import SRSConfig
from .tables import BANDWIDTHS, NUM_CYCLIC_SHIFTS

if TYPE_CHECKING:
    from sionna.phy.nr import CarrierConfig


def nr_srs(config: SRSConfig, carrier: "CarrierConfig") -> NDArray[np.complex128]:
    r"""One slot's sounding reference signal, by 3GPP TS 38.211 section 6.4.1.4.

    On each SRS symbol, port :math:`i` sends

    .. math::
        r_i(n) = e^{j 2 \pi n \, n_i^\text{cs} / n^\text{cs,max}} \, \bar{r}_{u,v}(n)

    on subcarrier :math:`k_{0,i} + K_\text{TC} n`. The factor
    :math:`\beta_\text{SRS} / \sqrt{N_\text{ap}}` is left out, so ``power_boost_db`` has no
    effect here; :class:`SRSResourceGrid` applies it.

    The carrier is taken as the bandwidth part. So ``n_shift`` counts from common resource block 0
    if ``carrier.n_start_grid <= n_shift``, and otherwise from the carrier's first block.

    Parameters
    ----------
    config : SRSConfig
        The resource. Every one of its frequency hops must lie inside the carrier.
    carrier : sionna.phy.nr.CarrierConfig
        The numerology and width, and the slot, by ``frame_number`` and ``slot_number``.

    Returns
    -------
    numpy.ndarray
        ``[num_ports, num_symbols_per_slot, 12 * n_size_grid]``, complex128. SRS elements have
        modulus 1 and all others are 0, as is a whole slot in which the resource is not sent.
    """
    check_is_config("config", config)
    layout = nr_carrier(carrier_arguments(carrier))
    check_fit(config, layout)
    slot = np.zeros(
        (config.num_ports, layout.symbols_per_slot, layout.num_subcarriers), np.complex128
    )
    if is_sent(config, layout, 0):
        symbols = slice(config.start_symbol, config.start_symbol + config.num_symbols)
        slot[:, symbols] = srs_symbols(config, layout, 0)
    return slot


def check_is_config(name: str, value: object) -> None:
    """Refuse anything but an :class:`SRSConfig`."""
    if not isinstance(value, SRSConfig):
        raise TypeError(f"{name} must be an SRSConfig, not {type(value).__name__}.")


def check_fit(config: SRSConfig, carrier: Carrier) -> None:
    """Refuse a resource that leaves the slot or, on any of its hops, the carrier."""
    if config.start_symbol + config.num_symbols > carrier.symbols_per_slot:
        raise ValueError(
            f"The SRS does not fit the slot: start_symbol={config.start_symbol} with "
            f"num_symbols={config.num_symbols} runs past its {carrier.symbols_per_slot} symbols. "
            "Lower start_symbol or num_symbols."
        )
    if config.c_srs is None:
        length = _sequence_length(config, carrier)
        if length < MIN_LENGTH:
            raise ValueError(
                f"comb={config.comb} on {carrier.num_subcarriers} subcarriers needs a sequence of "
                f"length {length}, but the shortest has {MIN_LENGTH} elements. Use more "
                "subcarriers or a denser comb."
            )
        return
    widths = BANDWIDTHS[config.c_srs]
    last_fixed_level = min(config.b_hop, config.b_srs)
    first = _shift_in_blocks(config, carrier) + _tree_position(config, widths, last_fixed_level, 0)
    end = first + widths[last_fixed_level]
    if SUBCARRIERS_PER_PRB * end > carrier.num_subcarriers:
        raise ValueError(
            f"The SRS does not fit the carrier: c_srs={config.c_srs}, b_srs={config.b_srs}, "
            f"n_rrc={config.n_rrc} and n_shift={config.n_shift} sound resource blocks {first} to "
            f"{end - 1}, but the carrier has {carrier.num_subcarriers // SUBCARRIERS_PER_PRB} "
            f"({carrier.num_subcarriers} subcarriers). Lower c_srs or n_shift, or widen the "
            "carrier."
        )


def is_sent(config: SRSConfig, carrier: Carrier, slot: int) -> bool:
    """Whether the resource's period and offset allow it in the carrier's ``slot``."""
    return (carrier.system_slot(slot) - config.offset) % config.period == 0


def srs_symbols(config: SRSConfig, carrier: Carrier, slot: int) -> NDArray[np.complex128]:
    """The SRS symbols of a slot that has them, ``[num_ports, num_symbols, num_subcarriers]``."""
    system_slot = carrier.system_slot(slot)
    first_symbol = carrier.symbols_per_slot * (system_slot % carrier.slots_per_frame)
    symbols_per_frame = carrier.symbols_per_slot * carrier.slots_per_frame
    length = _sequence_length(config, carrier)
    num_shifts = NUM_CYCLIC_SHIFTS[config.comb]
    shift_steps = np.outer(_cyclic_shifts(config), np.arange(length)) % num_shifts
    ramps = np.exp(2j * np.pi * np.arange(num_shifts) / num_shifts)[shift_steps]

    values = np.zeros(
        (config.num_ports, config.num_symbols, carrier.num_subcarriers), np.complex128
    )
    for symbol in range(config.num_symbols):
        symbol_in_frame = first_symbol + config.start_symbol + symbol
        group, number = group_and_number(
            config.hopping, config.n_id, length, symbol_in_frame, symbols_per_frame
        )
        sequences = ramps * base_sequence(length, group, number)
        start = SUBCARRIERS_PER_PRB * _first_prb(config, carrier, system_slot, symbol)
        for port, comb_offset in enumerate(_comb_offsets(config)):
            # With c_srs=None, a port on a later comb offset may have room for one element less.
            teeth = values[port, symbol, start + comb_offset :: config.comb][:length]
            teeth[:] = sequences[port, : teeth.size]
    return values


def _sequence_length(config: SRSConfig, carrier: Carrier) -> int:
    if config.c_srs is None:
        return len(range(min(_comb_offsets(config)), carrier.num_subcarriers, config.comb))
    return SUBCARRIERS_PER_PRB * BANDWIDTHS[config.c_srs][config.b_srs] // config.comb


def _cyclic_shifts(config: SRSConfig) -> list[int]:
    num_shifts = NUM_CYCLIC_SHIFTS[config.comb]
    ports = range(config.num_ports)
    if config.num_ports == 4 and config.comb == 8:
        # Six shifts do not divide among four ports: pairs share one, on different comb offsets.
        steps = [num_shifts // 2 * (port // 2) for port in ports]
    else:
        steps = [num_shifts * port // config.num_ports for port in ports]
    return [(config.cyclic_shift + step) % num_shifts for step in steps]


def _comb_offsets(config: SRSConfig) -> list[int]:
    upper_shifts = 2 * config.cyclic_shift >= NUM_CYCLIC_SHIFTS[config.comb]
    if config.num_ports == 4 and (config.comb == 8 or upper_shifts):
        return [config.comb_offset, (config.comb_offset + config.comb // 2) % config.comb] * 2
    return [config.comb_offset] * config.num_ports


def _first_prb(config: SRSConfig, carrier: Carrier, system_slot: int, symbol: int) -> int:
    """The carrier's resource block at which one SRS symbol starts."""
    if config.c_srs is None:
        return 0
    hop_count = symbol // config.repetition
    if config.resource_type != "aperiodic":
        occasion = (system_slot - config.offset) // config.period
        hop_count += occasion * (config.num_symbols // config.repetition)
    position = _tree_position(config, BANDWIDTHS[config.c_srs], config.b_srs, hop_count)
    return _shift_in_blocks(config, carrier) + position


def _shift_in_blocks(config: SRSConfig, carrier: Carrier) -> int:
    if carrier.first_prb <= config.n_shift:
        return config.n_shift - carrier.first_prb
    return config.n_shift


def _tree_position(
    config: SRSConfig, widths: tuple[int, ...], last_level: int, hop_count: int
) -> int:
    """The sum of m_SRS,b n_b down to ``last_level``, for the standard's n_SRS = ``hop_count``."""
    position = 0
    hops_above = 1
    for level in range(1, last_level + 1):
        num_branches = widths[level - 1] // widths[level]
        branch = 4 * config.n_rrc // widths[level]
        if level > config.b_hop:
            turn = hop_count // hops_above
            if num_branches % 2:
                branch += num_branches // 2 * turn
            else:
                turn %= num_branches
                branch += num_branches // 2 * turn + turn // 2
            hops_above *= num_branches
        position += widths[level] * (branch % num_branches)
    return position
