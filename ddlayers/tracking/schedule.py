"""The order in which the tracker detects a grid's symbols, and what it knows about each."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.symbol import Symbol
from ..estimation.response_basis import ResponseBasis, resolves_first_order, shows_cfo
from ..estimation.start_pilots import StartPilots
from ..grid.frame import Frame
from ..grid.pilot_coverage import LONGEST_GROUP, PilotCoverage
from ..kernels.streams import for_each_example
from .tracker import CONTINUE, RESTART, REVERSE, Transition

#: The acquisition waits for a second burst of pilots that ends within this many symbols.
LONGEST_WAIT = 28
#: Symbols between subspace tracking steps, each of which costs as much as a detection iteration.
SUBSPACE_PERIOD = 4


class Steps(NamedTuple):
    """The tracker's steps in order, each field with one entry a step."""

    #: The symbol's index in the received signal, and its row in the schedule's tables.
    symbols: np.ndarray
    rows: np.ndarray | tf.Tensor
    transition: Transition


class Schedule:
    """The tracker runs backward from the first pilots to symbol 0, and then forward.

    A burst of pilots shows how the channel is changing, so the filter can restart from it in either
    direction. A single pilot symbol does not, and the decisions beside it risk a cycle slip in a
    fade. The backward pass is then a warm-up: it begins at the second pilots, and the filter keeps
    its state when it reverses at symbol 0. The same holds if only groups of symbols resolve all
    streams. The filter then starts from the estimates of those groups.

    Each table has one row more than the grid has symbols: the data symbol that follows the grid.
    """

    def __init__(self, frame: Frame, basis: ResponseBasis, pilot_coverage: PilotCoverage) -> None:
        self._frame, self._basis, self._pilot_coverage = frame, basis, pilot_coverage
        self.last_row = frame.num_symbols
        #: From the symbol before, in symbol lengths.
        self.elapsed = 1 + np.r_[frame.prefixes, frame.prefixes.min()] / frame.fft_size
        self._tabulate()
        groups = [[row] for row in self._first_bursts()]
        is_regular = all(
            pilot_coverage.pilots[row].any(1).all() and not pilot_coverage.fault([row])
            for (row,) in groups
        )
        groups = groups if is_regular else self._first_groups()
        times = frame.starts[frame.pilot_symbols] / frame.fft_size
        centres = np.array([times[group].mean() for group in groups])
        self.start_pilots = self._start_pilots(groups, centres)
        #: The symbols that must have arrived before any is detected.
        self.num_start_symbols = int(self.start_pilots.symbols.max()) + 1
        #: If the filter starts from groups: the time from the last one's centre to the first step.
        self.lead = None if is_regular else float(times[groups[-1][-1]] - centres[-1])

    def _tabulate(self) -> None:
        """The fields of ``Symbol`` for each kind of symbol, and each symbol's kind."""
        frame, pilot_coverage = self._frame, self._pilot_coverage
        special = np.union1d(frame.pilot_symbols, frame.multiplexed_symbols)
        self._kinds = np.r_[frame.is_data, True].astype(int)
        self._kinds[special] = 2 + np.arange(len(special))
        rows = self._kinds[frame.pilot_symbols]
        plain = frame.occupied | np.zeros_like(frame.data[:1])
        data = np.concatenate([plain & False, plain, frame.data[special]])
        pilots, coverage = np.zeros(data.shape, complex), np.ones(data.shape[:2])
        pilots[rows], data_free = frame.pilots, frame.occupied & ~data.any(1, keepdims=True)
        coverage[rows] = [[pilot_coverage.coverage(row)] for row in range(len(rows))]
        resolves = np.ones_like(coverage)
        resolves[rows] = resolves_first_order(frame.pilots, self._basis)
        resolves = np.maximum(resolves, data.any(2))
        has_pilots = (pilots * data_free).any(2)
        tables = (pilots, data, data_free, data.any(2), has_pilots, resolves, coverage)
        self._tables = [np.asarray(table) for table in tables]

    def _first_bursts(self) -> np.ndarray:
        """The pilot symbols of the first burst, and of the second if it comes soon."""
        symbols = self._frame.pilot_symbols
        bursts = np.split(symbols, np.flatnonzero(np.diff(symbols) > 1) + 1)
        self._first, self._burst_length = int(symbols[0]), min(len(bursts[0]), LONGEST_WAIT)
        waited_for = [b for b in bursts[1:2] if b[-1] < self._first + LONGEST_WAIT]
        return np.arange(self._burst_length + sum(map(len, waited_for)))

    def _first_groups(self) -> list[list[int]]:
        """The groups needed to cover every stream, and any others within a slot's length."""
        pilot_coverage, symbols = self._pilot_coverage, self._frame.pilot_symbols
        groups: list[list[int]] = []
        missing = np.ones(self._frame.num_streams, bool)
        for group in pilot_coverage.groups():
            if not missing.any() and symbols[group[-1]] >= self._first + LONGEST_GROUP:
                break
            groups.append(group)
            missing &= ~pilot_coverage.pilots[group].any((0, 2))
        if missing.any():
            first = np.flatnonzero(pilot_coverage.pilots[:, missing].any((1, 2)))[0]
            raise ValueError(pilot_coverage.fault([first]))
        return groups

    def _start_pilots(self, groups: list[list[int]], centres: np.ndarray) -> StartPilots:
        frame, pilot_coverage, width = self._frame, self._pilot_coverage, max(map(len, groups))
        rows = np.array([group + group[-1:] * (width - len(group)) for group in groups])
        is_member = np.arange(width) < np.array([[len(group)] for group in groups])
        data_free = pilot_coverage.data_free[rows] & is_member[..., None]
        values = (pilot_coverage.pilots[rows] * data_free[:, :, None]).swapaxes(1, 2)
        symbols = frame.pilot_symbols[rows]
        # Order 1 shows as ICI on the neighbouring subcarriers, where data would hide it.
        shows_first_order = (width == 1) & ~frame.is_data[symbols[:, :1]]
        # Over a longer group, fading would mask the CFO.
        is_short = np.ptp(symbols, axis=1, keepdims=True) <= 1
        shown, noise_factor = shows_cfo(frame.pilots[rows[:, 0]], data_free[:, 0], self._basis)
        resolves = resolves_first_order(frame.pilots[rows[:, 0]], self._basis)
        return StartPilots(
            symbols=symbols,
            values=values.reshape(*values.shape[:2], -1),
            data_free=data_free.reshape(len(groups), -1),
            elapsed=np.diff(centres, prepend=centres[0]),
            length=np.ptp(symbols, axis=1) + 1.0,
            resolves_first_order=resolves * shows_first_order,
            centres=frame.starts[symbols] / frame.fft_size - centres[:, None],
            is_member=is_member,
            shows_cfo=shown * is_short,
            cfo_noise=noise_factor,
            is_multiplexed=bool(frame.is_data[symbols].any()),
        )

    def first_steps(self, num_symbols: int) -> Steps:
        """The steps through the first ``num_symbols`` symbols, the backward pass included."""
        if self.lead is not None or (self._burst_length == 1 and self.num_start_symbols > 1):
            back, forward = np.arange(self.num_start_symbols)[::-1], np.arange(1, num_symbols)
            at_symbol_0 = REVERSE
        else:
            back = np.arange(self._first + self._burst_length if self._first else 0)[::-1]
            forward, at_symbol_0 = np.arange(self._first, num_symbols), RESTART
        memory = np.full(len(back) + len(forward), CONTINUE)
        memory[len(back) : len(back) + 1], memory[0] = at_symbol_0, RESTART
        elapsed = np.r_[self.elapsed[back + 1], self.elapsed[forward]]
        if self.lead is not None:
            memory[0], elapsed[0] = REVERSE, 0
        direction = np.r_[-np.ones(len(back)), np.ones(len(forward))]
        symbols = np.r_[back, forward]
        transition = Transition(elapsed, direction, memory, symbols % SUBSPACE_PERIOD == 0)
        return Steps(symbols, symbols, transition)

    def later_steps(self, first: tf.Tensor, count: int) -> Steps:
        """The steps through ``count`` symbols of a stream, from the symbol ``first`` on."""
        positions, ones = np.arange(count), np.ones(count)
        rows = tf.minimum(first + positions, self.last_row)
        is_due = (first + positions) % SUBSPACE_PERIOD == 0
        transition = Transition(tf.gather(self.elapsed, rows), ones, CONTINUE * ones, is_due)
        return Steps(positions, rows, transition)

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
