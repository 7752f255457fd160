"""The order in which the tracker visits a grid's symbols, and what it knows of each."""

import numpy as np
import tensorflow as tf

from ..detection.symbol import Symbol
from ..estimation.response_basis import ResponseBasis, resolves_slope, shows_offset
from ..estimation.start_pilots import StartPilots
from ..grid.frame import Frame
from ..grid.pilot_coverage import LONGEST_GROUP, Sounding
from ..kernels.streams import for_each_example
from .tracker import AFRESH, ONWARD, TURNED, Move

#: A second burst of pilots is waited for if it ends within this many symbols of the first's start.
LONGEST_WAIT = 28
#: The delay profile's axes turn after one symbol in so many. Each turn costs as much as a round.
ALIGNMENT_PERIOD = 4


class Schedule:
    """Back in time from the first pilots to symbol 0, then forward for ever.

    A burst of pilots shows where the channel is heading, so the filter can start afresh on it in
    either direction. A lone pilot symbol does not, and the first decisions beside it can slip in a
    fade. The way back then begins at the second pilots, and is a rehearsal: the filter turns round
    at symbol 0 and keeps what it has learnt. So it is too if no single symbol resolves all streams,
    and the filter then sets out from what the groups of pilots have shown.

    Each table has one row more than the grid has symbols: the data symbol that follows the grid.
    """

    def __init__(self, frame: Frame, basis: ResponseBasis, sounding: Sounding) -> None:
        self._frame, self._basis, self._sounding = frame, basis, sounding
        self.last_row = frame.num_symbols
        #: From the symbol before, in symbol lengths.
        self.elapsed = 1 + np.r_[frame.prefixes, frame.prefixes.min()] / frame.fft_size
        self._tabulate()
        groups = [[row] for row in self._first_bursts()]
        is_regular = all(
            sounding.pilots[row].any(1).all() and not sounding.fault([row]) for (row,) in groups
        )
        groups = groups if is_regular else self._first_groups()
        times = frame.starts[frame.pilot_symbols] / frame.fft_size
        centres = np.array([times[group].mean() for group in groups])
        self.start_pilots = self._start_pilots(groups, centres)
        #: The symbols that must have arrived before any is detected.
        self.num_start_symbols = int(self.start_pilots.symbols.max()) + 1
        #: From the last group's centre to the first visit, if the filter sets out from the groups.
        self.lead = None if is_regular else float(times[groups[-1][-1]] - centres[-1])

    def _tabulate(self) -> None:
        """The fields of ``Symbol`` for each kind of symbol, and each symbol's kind."""
        frame, sounding = self._frame, self._sounding
        special = np.union1d(frame.pilot_symbols, frame.mixed_symbols)
        self._kinds = np.r_[frame.is_data, True].astype(int)
        self._kinds[special] = 2 + np.arange(len(special))
        rows, plain = (
            self._kinds[frame.pilot_symbols],
            frame.occupied | np.zeros_like(frame.data[:1]),
        )
        data = np.concatenate([plain & False, plain, frame.data[special]])
        pilots, coverage = np.zeros(data.shape, complex), np.ones(data.shape[:2])
        pilots[rows], clear = frame.pilots, frame.occupied & ~data.any(1, keepdims=True)
        coverage[rows] = [[sounding.coverage(row)] for row in range(len(rows))]
        resolves = np.ones_like(coverage)
        resolves[rows] = resolves_slope(frame.pilots, self._basis)
        resolves = np.maximum(resolves, data.any(2))
        has_pilots = (pilots * clear).any(2)
        tables = (pilots, data, clear, data.any(2), has_pilots, resolves, coverage)
        self._tables = [np.asarray(table) for table in tables]

    def _first_bursts(self) -> np.ndarray:
        """The pilot symbols of the first burst, and of the second if it comes soon."""
        symbols = self._frame.pilot_symbols
        bursts = np.split(symbols, np.flatnonzero(np.diff(symbols) > 1) + 1)
        self._first, self._burst_length = int(symbols[0]), min(len(bursts[0]), LONGEST_WAIT)
        waited_for = [b for b in bursts[1:2] if b[-1] < self._first + LONGEST_WAIT]
        return np.arange(self._burst_length + sum(map(len, waited_for)))

    def _first_groups(self) -> list[list[int]]:
        """Those that it takes to sound every stream, and any others of the first slot's length."""
        sounding, symbols = self._sounding, self._frame.pilot_symbols
        groups: list[list[int]] = []
        missing = np.ones(self._frame.num_streams, bool)
        for group in sounding.groups():
            if not missing.any() and symbols[group[-1]] >= self._first + LONGEST_GROUP:
                break
            groups.append(group)
            missing &= ~sounding.pilots[group].any((0, 2))
        if missing.any():
            first = np.flatnonzero(sounding.pilots[:, missing].any((1, 2)))[0]
            raise ValueError(sounding.fault([first]))
        return groups

    def _start_pilots(self, groups: list[list[int]], centres: np.ndarray) -> StartPilots:
        frame, sounding, width = self._frame, self._sounding, max(map(len, groups))
        rows = np.array([group + group[-1:] * (width - len(group)) for group in groups])
        is_member = np.arange(width) < np.array([[len(group)] for group in groups])
        clear = sounding.clear[rows] & is_member[..., None]
        values = (sounding.pilots[rows] * clear[:, :, None]).swapaxes(1, 2)
        symbols = frame.pilot_symbols[rows]
        # The slopes' trace lies on the neighbours, where data would hide it.
        shows_slope = (width == 1) & ~frame.is_data[symbols[:, :1]]
        # Over a longer group, the channel changes more than an offset's slope could tell.
        is_short = np.ptp(symbols, axis=1, keepdims=True) <= 1
        shown, noise_factor = shows_offset(frame.pilots[rows[:, 0]], clear[:, 0], self._basis)
        return StartPilots(
            symbols,
            values.reshape(*values.shape[:2], -1),
            clear.reshape(len(groups), -1),
            np.diff(centres, prepend=centres[0]),
            np.ptp(symbols, axis=1) + 1.0,
            resolves_slope(frame.pilots[rows[:, 0]], self._basis) * shows_slope,
            frame.starts[symbols] / frame.fft_size - centres[:, None],
            is_member,
            shown * is_short,
            noise_factor,
            bool(frame.is_data[symbols].any()),
        )

    def opening(self, num_symbols: int) -> tuple[np.ndarray, Move]:
        """For each visit to the first symbols: its symbol, and the move that leads there."""
        if self.lead is not None or (self._burst_length == 1 and self.num_start_symbols > 1):
            back, forward = np.arange(self.num_start_symbols)[::-1], np.arange(1, num_symbols)
            turn = TURNED
        else:
            back = np.arange(self._first + self._burst_length if self._first else 0)[::-1]
            forward, turn = np.arange(self._first, num_symbols), AFRESH
        memory = np.full(len(back) + len(forward), ONWARD)
        memory[len(back) : len(back) + 1], memory[0] = turn, AFRESH
        elapsed = np.r_[self.elapsed[back + 1], self.elapsed[forward]]
        if self.lead is not None:
            memory[0], elapsed[0] = TURNED, 0
        direction = np.r_[-np.ones(len(back)), np.ones(len(forward))]
        symbols = np.r_[back, forward]
        return symbols, Move(elapsed, direction, memory, symbols % ALIGNMENT_PERIOD == 0)

    def onward(self, symbols: tf.Tensor) -> tuple[tf.Tensor, Move]:
        """The rows of these symbols, and the move to each from the one before."""
        rows, ones = tf.minimum(symbols, self.last_row), np.ones(symbols.shape[0])
        aligns = symbols % ALIGNMENT_PERIOD == 0
        return rows, Move(tf.gather(self.elapsed, rows), ones, ONWARD * ones, aligns)

    def symbol(self, row: tf.Tensor, received: tf.Tensor) -> Symbol:
        """``received [batch, antenna, subcarrier]``, with what is known of that row."""
        kind = tf.gather(self._kinds, row)

        def known(table: np.ndarray) -> tf.Tensor:
            dtype = received.dtype if np.iscomplexobj(table) else received.dtype.real_dtype
            return for_each_example(tf.gather(tf.constant(table * 1.0, dtype), kind), received)

        return Symbol(received, *map(known, self._tables))

    def data(self, rows: tf.Tensor) -> tf.Tensor:
        """``[stream, symbol, subcarrier]``: where these rows have data."""
        return tf.gather(self._tables[1].swapaxes(0, 1), tf.gather(self._kinds, rows), axis=1)
