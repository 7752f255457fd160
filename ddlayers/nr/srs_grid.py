"""A Sionna resource grid whose pilots are the NR sounding reference signal."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from ..checks import flag, integer, number
from .carrier import (
    NR_FFT_SIZE_STEP,
    NR_SPACINGS_KHZ,
    Carrier,
    carrier_arguments,
    nr_carrier,
    nr_normal_prefix,
    nr_prefix_lengths,
)
from .drawing import draw_grid
from .limits import checked_guards, checked_size
from .srs_config import SRSConfig
from .srs_generator import check_fit, is_sent, srs_symbols
from .srs_schedule import DEFAULT_SLOTS, resolve_slots
from .srs_users import check_apart, checked_users, num_streams

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from sionna.phy.nr import CarrierConfig

_DEFAULT_SRS = SRSConfig()


class SRSResourceGrid(ResourceGrid):
    r"""A Sionna ``ResourceGrid`` of whole slots, some of which carry the SRS.

    Each config is a transmitter, and each of its ports a stream, with pilots

    .. math::
        10^{\text{power\_boost\_db} / 20} \, r_i(n) / \sqrt{N_\text{ap}},

    where :math:`r_i` is :func:`nr_srs` of that slot. An SRS symbol carries no one's data: all of it
    is masked, with pilots of 0 off the comb. The grid starts at slot 0 of frame 0, and the carrier
    at the first effective subcarrier. For NR's own timing, use :meth:`from_carrier`.

    Parameters
    ----------
    num_slots : int
        Slots of 14 symbols, at most 100,000. Streams x symbols x ``fft_size`` may be at most
        :math:`2^{27}`, which is 9,362 slots at FFT 1024.
    srs_slots : sequence of int, or None
        The slots with SRS, counted from the grid's first; the period and offset of ``srs`` must
        allow each. ``None`` takes every slot that they allow. If the argument is left out, a
        period of 1 gives slots 0 and 1 (slot 0 in a grid of one slot), and a longer one acts as
        ``None``.
    fft_size : int
        Subcarriers, guards and DC included; at most 65,536.
    subcarrier_spacing : float
        In Hz.
    cyclic_prefix_length : int
        In samples, the same on every symbol.
    num_guard_carriers : (int, int)
        Empty subcarriers at the lower and upper edge.
    dc_null : bool
        Whether to leave DC empty. DC still counts as a subcarrier of the carrier, as in NR: the
        comb stays regular in frequency, and an SRS element that falls on DC is dropped.
    srs : SRSConfig, or a sequence of them
        The SRS resource of each user. All have the same number of ports, and none collide.
    precision : None, "single" or "double"
        Of the pilots. ``None`` takes ``sionna.phy.config.precision``.
    """

    def __init__(
        self,
        num_slots: int = 4,
        srs_slots: Iterable[int] | None = DEFAULT_SLOTS,
        fft_size: int = 1024,
        subcarrier_spacing: float = 15e3,
        cyclic_prefix_length: int = 39,
        num_guard_carriers: tuple[int, int] = (0, 0),
        dc_null: bool = False,
        srs: SRSConfig | Sequence[SRSConfig] = _DEFAULT_SRS,
        precision: str | None = None,
    ) -> None:
        users = checked_users(srs)
        num_slots, fft_size = checked_size(num_slots, fft_size, 14, num_streams(users))
        dc_null = flag("dc_null", dc_null)
        guards = checked_guards(num_guard_carriers, fft_size, dc_null)
        spacing = number("subcarrier_spacing", subcarrier_spacing, unit="Hz")
        prefix = integer(
            "cyclic_prefix_length", cyclic_prefix_length, 0, fft_size, "(the FFT size)"
        )
        carrier = Carrier(
            fft_size - sum(guards), min(_slots_per_frame(spacing, user) for user in users)
        )
        super().__init__(
            14 * num_slots,
            fft_size,
            spacing,
            num_tx=len(users),
            num_streams_per_tx=users[0].num_ports,
            cyclic_prefix_length=prefix,
            num_guard_carriers=guards,
            dc_null=dc_null,
            precision=precision,
        )
        self._carrier_arguments: dict[str, Any] | None = None
        self._prefix_lengths = np.full(self.num_ofdm_symbols, prefix, np.int64)
        self._place_srs(srs, users, srs_slots, carrier)

    @classmethod
    def from_carrier(
        cls,
        carrier: "CarrierConfig",
        num_slots: int = 4,
        srs_slots: Iterable[int] | None = DEFAULT_SLOTS,
        srs: SRSConfig | Sequence[SRSConfig] = _DEFAULT_SRS,
        fft_size: int | None = None,
        dc_null: bool = False,
        precision: str | None = None,
    ) -> "SRSResourceGrid":
        """The grid of an NR carrier, centred in the FFT, with the standard's cyclic prefixes.

        The first symbol of each half subframe has a longer prefix (TS 38.211 5.3.1), so give
        Sionna's modulator and demodulator :attr:`cyclic_prefix_lengths`.

        Parameters
        ----------
        carrier : sionna.phy.nr.CarrierConfig
            At 15, 30, 60 or 120 kHz. The grid starts at its ``frame_number`` and ``slot_number``.
        fft_size : int or None
            A multiple of 128, for prefixes of whole samples. ``None`` takes the smallest such
            power of two that holds the carrier.
        num_slots, srs_slots, srs, dc_null, precision
            As for the class. With the extended prefix a slot has 12 symbols.
        """
        users = checked_users(srs)
        arguments = carrier_arguments(carrier)
        if arguments["subcarrier_spacing"] > 120:
            raise ValueError(
                f"A carrier with subcarrier_spacing={arguments['subcarrier_spacing']} kHz is not "
                "supported: use 15, 30, 60 or 120."
            )
        layout = nr_carrier(arguments)
        width = layout.num_subcarriers
        if fft_size is None:
            fft_size = max(NR_FFT_SIZE_STEP, 1 << (width - 1).bit_length())
        num_slots, fft_size = checked_size(
            num_slots, fft_size, layout.symbols_per_slot, num_streams(users)
        )
        if fft_size < width or fft_size % NR_FFT_SIZE_STEP:
            raise ValueError(
                f"fft_size={fft_size} must hold the carrier's {width} subcarriers and be a "
                f"multiple of {NR_FFT_SIZE_STEP}, so that NR's cyclic prefixes are whole samples. "
                "Pass None for the smallest such power of two."
            )
        # The constructor knows only 14-symbol slots that start with a frame, so go round it.
        grid = cls.__new__(cls)
        ResourceGrid.__init__(
            grid,
            layout.symbols_per_slot * num_slots,
            fft_size,
            1e3 * arguments["subcarrier_spacing"],
            num_tx=len(users),
            num_streams_per_tx=users[0].num_ports,
            cyclic_prefix_length=nr_normal_prefix(layout, fft_size),
            num_guard_carriers=((fft_size - width) // 2,) * 2,
            dc_null=flag("dc_null", dc_null),
            precision=precision,
        )
        grid._carrier_arguments = arguments
        grid._prefix_lengths = nr_prefix_lengths(layout, fft_size, num_slots)
        grid._place_srs(srs, users, srs_slots, layout)
        return grid

    @property
    def srs(self) -> Any:
        """The SRS resource: an :class:`SRSConfig`, or a tuple of them if a sequence was given."""
        return self._srs

    @property
    def srs_slots(self) -> tuple[int, ...]:
        """The slots that carry the SRS, in order, counted from the grid's first."""
        return self._srs_slots

    @property
    def num_slots(self) -> int:
        """The number of slots."""
        return self.num_ofdm_symbols // self._symbols_per_slot

    @property
    def num_symbols_per_slot(self) -> int:
        """14, or 12 with the extended cyclic prefix."""
        return self._symbols_per_slot

    @property
    def cyclic_prefix_lengths(self) -> NDArray[np.int64]:
        """Each symbol's cyclic prefix in samples, ``[num_ofdm_symbols]``.

        Give this to Sionna's ``OFDMModulator`` and ``OFDMDemodulator``. The scalar
        ``cyclic_prefix_length`` and ``ofdm_symbol_duration`` describe a symbol whose prefix is
        not one of NR's longer ones.
        """
        return self._prefix_lengths.copy()

    @property
    def num_time_samples(self) -> int:
        """The length of the modulated grid in samples, with each symbol's own prefix."""
        return int(self._prefix_lengths.sum()) + self.num_ofdm_symbols * self.fft_size

    def show(self, tx_ind: int = 0, tx_stream_ind: int = 0) -> "Figure":
        """Draw the grid of one user's port beside a close-up of the comb."""
        integer("tx_ind", tx_ind, 0, self.num_tx - 1)
        integer("tx_stream_ind", tx_stream_ind, 0, self.num_streams_per_tx - 1)
        return draw_grid(self, tx_ind, tx_stream_ind, self._symbols_per_slot)

    def __repr__(self) -> str:
        slots = self.srs_slots
        listed = repr(slots) if len(slots) <= 8 else f"({slots[0]}, {slots[1]}, ..., {slots[-1]})"
        common = f"num_slots={self.num_slots}, srs_slots={listed}, fft_size={self.fft_size}"
        tail = f"dc_null={self.dc_null}, srs={self.srs!r}, precision={self.precision!r}"
        if self._carrier_arguments is not None:
            carrier = ", ".join(f"{k}={v!r}" for k, v in self._carrier_arguments.items())
            return f"SRSResourceGrid.from_carrier(CarrierConfig({carrier}), {common}, {tail})"
        return (
            f"SRSResourceGrid({common}, subcarrier_spacing={self.subcarrier_spacing}, "
            f"cyclic_prefix_length={self.cyclic_prefix_length}, "
            f"num_guard_carriers={tuple(self.num_guard_carriers.tolist())}, {tail})"
        )

    def _nr_carrier(self) -> Carrier | None:
        return None if self._carrier_arguments is None else nr_carrier(self._carrier_arguments)

    def _place_srs(
        self,
        srs: Any,
        users: tuple[SRSConfig, ...],
        srs_slots: Iterable[int] | None,
        carrier: Carrier,
    ) -> None:
        self._srs = srs if isinstance(srs, SRSConfig) else users
        self._symbols_per_slot = per_slot = carrier.symbols_per_slot
        mask = np.zeros(self.num_ofdm_symbols, bool)
        for user in users:
            check_fit(user, carrier)
        self._srs_slots = resolve_slots(srs_slots, self.num_slots, users, carrier)
        occasions = [
            (tx, slot, slot * per_slot + user.start_symbol + np.arange(user.num_symbols))
            for tx, user in enumerate(users)
            for slot in self._srs_slots
            if is_sent(user, carrier, slot)
        ]
        mask[np.concatenate([symbols for *_, symbols in occasions])] = True

        # Positions in the carrier, which counts a nulled DC although Sionna's pilots skip it.
        effective = np.asarray(self.effective_subcarrier_ind) - self.num_guard_carriers[0]
        streams, rows = (len(users), users[0].num_ports), np.cumsum(mask) - 1
        pilots = np.zeros((*streams, mask.sum(), effective.size), self.cdtype.as_numpy_dtype)
        for tx, slot, symbols in occasions:
            amplitude = 10 ** (users[tx].power_boost_db / 20) / math.sqrt(streams[1])
            pilots[tx][:, rows[symbols]] = (
                amplitude * srs_symbols(users[tx], carrier, slot)[..., effective]
            )
        check_apart(pilots, np.flatnonzero(mask))
        self.pilot_pattern = PilotPattern(
            np.broadcast_to(mask[:, None], (*streams, len(mask), effective.size)),
            pilots.reshape(*streams, -1),
            precision=self.precision,
        )
        # Tensors are immutable, so these show later whether the pattern is still the SRS.
        self._generated = (self.pilot_pattern.mask, self.pilot_pattern.pilots)


def _slots_per_frame(subcarrier_spacing: float, srs: SRSConfig) -> int:
    if not subcarrier_spacing:
        raise ValueError(f"subcarrier_spacing={subcarrier_spacing} must be positive, in Hz.")
    if subcarrier_spacing in NR_SPACINGS_KHZ:
        raise ValueError(
            f"subcarrier_spacing={subcarrier_spacing:g} looks like kHz, but a grid takes Hz: "
            f"pass {subcarrier_spacing:g}e3."
        )
    if subcarrier_spacing / 1e3 in NR_SPACINGS_KHZ:
        return round(subcarrier_spacing / 1.5e3)
    if srs.hopping != "neither":
        raise ValueError(
            f"hopping={srs.hopping!r} restarts with each radio frame, which is not defined at "
            f"subcarrier_spacing={subcarrier_spacing} Hz. Use 15e3 times a power of two, or "
            "hopping='neither'."
        )
    # Only the wrap of the frame number then depends on it: put that beyond the longest grid.
    return 100
