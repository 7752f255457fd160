"""Users who overlap, and so are received together: their part of the input, pilots and seeds."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..grid.frame import Contents, Frame
from ..grid.pilot_coverage import fitted_lags
from ..kernels.numerics import swap_axes, transform_rows
from ..kernels.streams import over_batch
from ..nr.identities import Identities
from ..nr.waveform import SionnaWaveform, Waveform
from .grants import Grants, spans
from .slot_reader import SlotReader


class Input(NamedTuple):
    """What ``PUSCHReceiver`` is given, in the words of its arguments."""

    input_domain: str
    l_min: int
    l_max: int | None
    sample_rate: float | None
    carrier_frequency: float | None


class Allocation:
    """``grants`` are those of the ``users``, among ``everyone``'s in the slot.

    For ``"freq"``, the lags count the samples of a grid with ``width`` subcarriers.
    """

    def __init__(
        self, users: list[int], grants: Grants, everyone: Grants, given: Input, width: int
    ) -> None:
        self.users, self.grants, self._shared = users, grants, everyone.rg
        placed = grants.placement if grants.are_alike else grants.bounds
        rg = grants.rg if grants.are_alike else grants.empty_grid(grants.bounds)
        #: Its symbols and subcarriers in the shared grid; and those of each format in its own.
        self._spans = whole = (slice(0, rg.num_ofdm_symbols), slice(0, rg.fft_size))
        self._parts, contents = [whole], None
        if not everyone.are_alike:
            self._spans = spans(grants.bounds, everyone.placement)
        if not grants.are_alike:
            self._parts = [spans(own, placed) for own in grants.placements]
            contents = self._contents()
            _require_own_pilots(contents, users)
        self.spreading = self._spreading()
        self.reader = None
        if given.input_domain == "time":
            waveform = None
            if placed is not None and given.sample_rate is not None:
                waveform = Waveform(placed, given.sample_rate, given.carrier_frequency)
            elif placed != everyone.placement:
                waveform = SionnaWaveform(everyone.rg, *self._spans)
            self.reader = reader = SlotReader(rg, contents, given.l_min, given.l_max, waveform)
            self.frame, self.lags, self.window_lag = reader.frame, reader.lags, reader.window_lag
        else:
            share = rg.fft_size / width
            self.frame, self.window_lag = Frame(rg, contents), math.floor(given.l_min * share)
            l_max = given.l_max and math.ceil(given.l_max * share)
            self.lags = fitted_lags(self.frame, self.window_lag, l_max)
        self._configured_flips = self._flips(Identities()).numpy().astype(np.int8)

    def _contents(self) -> Contents:
        size = [max(part[axis].stop for part in self._parts) for axis in (0, 1)]
        placed = []
        for user, (pusch, part) in enumerate(zip(self.grants.formats, self._parts, strict=True)):
            own = Frame(pusch.rg).contents
            symbols, band = (
                (span.start, n - span.stop) for span, n in zip(part, size, strict=True)
            )
            grids = (np.pad(x, [(0, 0), symbols, band]) for x in (own.data, own.pilots))
            placed.append((*grids, np.pad(own.bands, [(0, 0), band]), own.users + user))
        return Contents(*map(np.concatenate, zip(*placed, strict=True)))

    def _spreading(self) -> str | None:
        kind, *others = {pusch.spreading for pusch in self.grants.formats}
        if others or (kind and any(part != self._parts[0] for part in self._parts)):
            raise ValueError(
                "With transform_precoding, users can overlap only if all have it, on the same PRBs "
                "and symbols. Give them one allocation, or put them side by side."
            )
        return kind

    def read(self, y: tf.Tensor, given: Identities) -> tuple[tf.Tensor, tf.Tensor, Any]:
        """The received grid and the pilots on ``frame``; and the delay of each FFT window."""
        pilots = over_batch(self._pilots(given, y.dtype), y)
        if self.reader is None:
            return y[:, :, :, self._spans[0], self._spans[1]], pilots, None
        grid, delay = self.reader.read(y, given.slot_number, pilots)
        return grid, pilots, delay

    def scrambling(self, given: Identities, like: tf.Tensor) -> tf.Tensor:
        """``[batch, user, coded bit]``: the signs by which the scrambler multiplies the LLRs."""
        flips = self._flips(given) if given.change_scrambling else self._configured_flips
        return over_batch(1 - 2 * tf.cast(flips, like.dtype.real_dtype), like)

    def on_shared_grid(self, h: tf.Tensor, err_var: tf.Tensor, delay: Any) -> list[tf.Tensor]:
        """Responses on ``frame``, with zeros around them."""
        if self.reader is not None:
            h, err_var = self.reader.on_allocation(h, err_var, delay)
        sizes = (self._shared.num_ofdm_symbols, self._shared.fft_size)
        around = [(span.start, n - span.stop) for span, n in zip(self._spans, sizes, strict=True)]
        return [tf.pad(x, [(0, 0)] * 5 + around) for x in (h, err_var)]

    @property
    def num_symbols(self) -> np.ndarray:
        """``[PRB]``: its symbols on each of the shared grid's."""
        counts = np.zeros(self._shared.fft_size)
        counts[self._spans[1]] = self.frame.num_symbols
        return counts[::12]

    def _flips(self, given: Identities) -> tf.Tensor:
        formats = self.grants.formats
        n_rnti, n_id = ([x for f in formats for x in getattr(f, n)] for n in ("n_rnti", "n_id"))
        return given.scrambling(n_rnti, n_id, max(u.num_coded_bits for u in self.grants.ulschs))

    def _pilots(self, given: Identities, dtype: tf.DType) -> tf.Tensor:
        """``frame.pilots``, for each example's slot number and identities."""
        frame, changes = self.frame, []
        if not given.change_dmrs:
            return tf.constant(frame.pilots[None], dtype)
        subcarriers = np.zeros(frame.fft_size, int)
        subcarriers[frame.bins] = np.arange(len(frame.bins))
        for pusch, users, part in zip(
            self.grants.formats, self.grants.users, self._parts, strict=True
        ):
            # Outside a user's own part, any factor will do.
            symbols, band = (
                np.clip(places, span.start, span.stop - 1) - span.start
                for places, span in zip((frame.pilot_symbols, subcarriers), part, strict=True)
            )
            change = pusch.dmrs.change(given.of_users(users), symbols, dtype)  # type: ignore[union-attr]
            changes.append(tf.gather(change, band, axis=3))
        by_stream = tf.gather(tf.concat(changes, 1), frame.users, axis=1)
        return swap_axes(by_stream, 1, 2) * tf.constant(frame.pilots, dtype)


def mean_on_prbs(parts: list[Allocation], values: list[tf.Tensor]) -> tf.Tensor:
    """The allocations' ``values [..., PRB]`` on the shared grid. Each counts by its symbols."""
    total = np.maximum(sum(own.num_symbols for own in parts), 1)
    placings = (np.diag(own.num_symbols / total)[own.num_symbols > 0] for own in parts)
    return sum(
        transform_rows(x, tf.constant(to, x.dtype)) for x, to in zip(values, placings, strict=True)
    )


def _require_own_pilots(contents: Contents, users: list[int]) -> None:
    """Where users overlap in part, the rest of the band would hide this from ``fitted_lags``."""
    for a, b in itertools.combinations(range(len(contents.users)), 2):
        shared = (contents.pilots[a] != 0) & (contents.pilots[b] != 0)
        ratios = contents.pilots[a][shared] / contents.pilots[b][shared]
        if shared.any() and np.allclose(ratios, ratios[0], atol=1e-4):
            raise ValueError(
                f"User {users[contents.users[a]]} and user {users[contents.users[b]]} send the "
                "same DMRS on the PRBs that they share, so nothing tells them apart. Give each "
                "ports of their own in dmrs.dmrs_port_set."
            )


def allocations(grants: Grants, given: Input, width: int) -> list[Allocation]:
    """Those of a slot. An error names the users that it is about."""
    found = []
    for users, own in grants.overlapping():
        try:
            found.append(Allocation(users, own, grants, given, width))
        except ValueError as error:
            if grants.are_alike:
                raise
            raise ValueError(f"The users {users} cannot be received. {error}") from None
    return found
