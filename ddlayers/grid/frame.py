"""What a receiver knows of a grid: its subcarriers, pilots and data."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import inputs
from ..kernels.numerics import pad_to
from .pilot_snapshot import PilotSnapshot
from .timing import Timing

#: The default number of blocks where pilots fill a symbol, and so have no comb to follow.
DENSE_BLOCKS = 4


class Contents(NamedTuple):
    """What each stream sends, on the effective subcarriers in Sionna's order."""

    #: ``[stream, symbol, subcarrier]``: where there are data; and the pilots, zero elsewhere.
    data: np.ndarray
    pilots: np.ndarray
    #: ``[stream, subcarrier]``: its allocation; and ``[stream]``, its user.
    bands: np.ndarray
    users: np.ndarray


class Frame(Timing):
    """What a receiver knows of a grid, with subcarriers in FFT order.

    ``contents`` replace the grid's pilot pattern, which cannot describe users who differ.
    """

    def __init__(self, rg: ResourceGrid, contents: Contents | None = None) -> None:
        super().__init__(rg)
        #: Sionna's ``num_tx`` and ``num_streams_per_tx``. The kernels see the streams in a row.
        self.stream_shape, size = (int(rg.num_tx), int(rg.num_streams_per_tx)), self.fft_size
        self.num_streams = math.prod(self.stream_shape) if contents is None else len(contents.users)
        if self.num_streams > checks.MAX_STREAMS:
            raise ValueError(
                f"The grid has num_tx={rg.num_tx} and num_streams_per_tx={rg.num_streams_per_tx}, "
                f"but the receivers take at most {checks.MAX_STREAMS} streams. Use fewer."
            )
        #: The FFT bin of each effective subcarrier, in Sionna's order.
        self.bins = (np.asarray(rg.effective_subcarrier_ind) - size // 2) % size
        self.occupied = np.isin(np.arange(size), self.bins)
        #: Each FFT bin's subcarrier, counted from DC.
        self.frequencies = np.rint(np.fft.fftfreq(size) * size).astype(int)
        self._snapshot, self._uses_values = PilotSnapshot(rg), False
        contents = contents or self.contents
        self.users, self.bands = contents.users, self._on_bins(contents.bands)
        #: ``[symbol, stream, subcarrier]``: where there are data.
        self.data = self._on_bins(contents.data.swapaxes(0, 1))
        self.is_data = np.asarray(self.data.any((1, 2)))
        self.data_symbols = np.flatnonzero(self.is_data)
        #: The symbols in which pilots are multiplexed with data.
        self.multiplexed_symbols = np.flatnonzero(self.is_data & ~contents.data.all((0, 2)))
        self.pilot_symbols = np.flatnonzero(contents.pilots.any((0, 2)))
        #: ``[pilot symbol, stream, subcarrier]``.
        self.pilots = self._on_bins(contents.pilots[:, self.pilot_symbols].swapaxes(0, 1))

    @property
    def contents(self) -> Contents:
        """Those that the grid's pilot pattern describes."""
        mask = self._snapshot.mask.reshape(self.num_streams, self.num_symbols, -1)
        pilots = np.zeros(mask.shape, complex)
        pilots[mask] = self._snapshot.values.ravel()
        users = np.arange(self.num_streams) // self.stream_shape[1]
        return Contents(~mask, pilots, np.ones_like(mask[:, 0]), users)

    def _on_bins(self, x: np.ndarray) -> np.ndarray:
        placed = np.zeros((*x.shape[:-1], self.fft_size), x.dtype)
        placed[..., self.bins] = x
        return placed

    def effective(self, x: tf.Tensor) -> tf.Tensor:
        """From all centred subcarriers on the last axis, to the effective ones."""
        centred = (self.bins + self.fft_size // 2) % self.fft_size
        return x if self.occupied.all() else tf.gather(x, centred, axis=-1)

    def with_guards(self, x: tf.Tensor) -> tf.Tensor:
        """The inverse of :meth:`effective`, with zeros on the others."""
        places = np.full(self.fft_size, len(self.bins))
        places[self.bins] = range(len(self.bins))
        return tf.gather(pad_to(x, len(self.bins) + 1), np.fft.fftshift(places), axis=-1)

    @functools.cached_property
    def is_sending(self) -> np.ndarray:
        """``[symbol, stream]``: whether it has data or pilots there."""
        is_sending = np.array(self.data.any(2))
        is_sending[self.pilot_symbols] |= self.pilots.any(2)
        return is_sending

    @property
    def pilot_distance(self) -> np.ndarray:
        """``[symbol, stream]``: in symbols, to the nearest of the stream's own pilots."""
        apart = abs(np.arange(self.num_symbols)[:, None] - self.pilot_symbols)
        return np.where(self.pilots.any(2), apart[..., None], self.num_symbols).min(1)

    @property
    def has_alike_streams(self) -> bool:
        """Whether every user has as many layers, on the whole band and in every symbol."""
        is_whole = self.is_sending.all() and (self.bands == self.occupied).all()
        return bool(is_whole) and self.num_streams == math.prod(self.stream_shape)

    def signature(self) -> tuple[Any, ...]:
        """Equal for frames that differ only in a sequence under all streams' pilots."""
        first = np.take_along_axis(self.pilots, (self.pilots != 0).argmax(1)[:, None], 1)
        covers = (self.pilots * np.exp(-1j * np.angle(first))).round(4) + 0
        arrays = (self.prefixes, self.bins, self.users, self.bands, self.data, self.pilot_symbols)
        return self.subcarrier_spacing, self.data.shape, *(x.tobytes() for x in (*arrays, covers))

    @functools.cached_property
    def sounded_frequencies(self) -> list[np.ndarray]:
        """For each distinct pattern of pilots, its subcarriers counted from DC, rising."""
        patterns = np.unique(self.pilots.reshape(-1, self.fft_size) != 0, axis=0)
        return [np.sort(self.frequencies[used]) for used in patterns if used.any()]

    @property
    def comb(self) -> int:
        """The usual distance between pilots, on the symbol where they are sparsest."""
        return max(map(self.comb_of, self.sounded_frequencies))

    def comb_of(self, frequencies: np.ndarray) -> int:
        """The usual distance between these rising subcarriers."""
        return int(np.median(np.diff(frequencies))) if len(frequencies) > 1 else len(self.bins)

    @property
    def resolved_blocks(self) -> int:
        """The most blocks a symbol that an estimator gives by default."""
        return self.comb if self.comb > 1 else DENSE_BLOCKS

    def require_data(self) -> None:
        """An equaliser or detector needs something to detect."""
        if not len(self.data_symbols):
            raise ValueError("Every symbol of the grid carries pilots. Add symbols with data.")

    def require_separate_pilots(self, needs: str, remedy: str) -> None:
        """``needs`` names what cannot do with pilots between data."""
        if len(self.multiplexed_symbols):
            raise ValueError(
                f"Symbol {self.multiplexed_symbols[0]} of the grid carries both pilots and data, "
                f"but {needs} needs each symbol to have only one of them. Mask the whole symbol in "
                f"the pilot pattern, with zeros between the pilots, or {remedy}."
            )

    def warn_of_few_antennas(self, y: Any) -> None:
        """The streams can then be told apart only by their constellations."""
        count = self.data.sum(1).max()
        if y.shape[1] * y.shape[2] < count:
            checks.warn(
                f"The grid has {count} streams, but y only {y.shape[1] * y.shape[2]} "
                "antennas in all, too few to separate them. Expect an error floor at any SNR. Use "
                "at least one antenna for each stream."
            )

    def require_pilots(self) -> None:
        """Any estimate starts from pilots."""
        if not len(self.pilot_symbols):
            raise ValueError(
                "The grid has no pilots, so the channel cannot be estimated. Use an "
                'SRSResourceGrid with SRS slots, or pilot_pattern="kronecker".'
            )

    def require_fixed_pilots(self) -> None:
        """Tables are derived from the pilots' values."""
        self.require_pilots()
        self._snapshot.require_constant()
        self._uses_values = True

    def require_unchanged(self) -> None:
        """The grid's pilots are still those that this frame was made from."""
        self._snapshot.require_unchanged(self._uses_values)

    def require_same(self, other: "Frame", name: str) -> None:
        """A layer inside another must be made for the same symbols."""
        mine, theirs = (
            (np.r_[f.sample_rate, f.stream_shape], f.starts, f.pilot_symbols, f.bins)
            for f in (self, other)
        )
        if not all(map(np.array_equal, mine, theirs)):
            raise ValueError(f"The {name} was made for another grid. Give both layers the same rg.")

    def check_received(self, y: Any, no: Any, num_symbols: int | None) -> None:
        """Check ``y`` and ``no``; ``num_symbols=None`` admits any number."""
        self.require_unchanged()
        check_received(y, no, num_symbols, self.fft_size)

    def data_elements(self, x: tf.Tensor, symbols: np.ndarray | None = None) -> tf.Tensor:
        """``[batch * stream, symbol, subcarrier]`` to Sionna's ``[batch, tx, stream, element]``.

        ``symbols`` says which of the grid's these are. ``None`` keeps all occupied subcarriers.
        """
        x = tf.reshape(
            tf.gather(x, self.bins, axis=-1), [-1, self.num_streams, x.shape[1] * len(self.bins)]
        )
        if symbols is not None and not self.data[symbols][..., self.bins].all():
            is_data = self.data[symbols][..., self.bins].swapaxes(0, 1)
            kept = tf.gather(tf.reshape(x, [-1, is_data.size]), np.flatnonzero(is_data), axis=1)
            return tf.reshape(kept, [-1, *self.stream_shape, int(is_data[0].sum())])
        return tf.reshape(x, [-1, *self.stream_shape, x.shape[-1]])


def check_received(
    y: Any, no: Any, num_symbols: int | None, fft_size: int, alternative: str = ""
) -> None:
    """``alternative`` tells the user of another shape that the layer takes."""
    hint = "Pass the output of Sionna's OFDMDemodulator, with its guard carriers."
    shape = inputs.static_shape("y", y)
    if num_symbols and len(shape) == 5 and (shape[3] or 0) > num_symbols:
        hint = (
            "Sionna's demodulator emits extra symbols when the channel's tail is long: "
            f"pass y[..., :{num_symbols}, :]."
        )
    axes: list[tuple[str, int | None]] = [(n, None) for n in ("batch", "num_rx", "num_rx_ant")]
    axes += [("num_ofdm_symbols", num_symbols), ("fft_size", fft_size)]
    inputs.complex_input("y", y, axes, f"{hint} {alternative}".rstrip())
    inputs.optional_noise(no, y)
