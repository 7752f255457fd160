"""The order in which the tracker detects a grid's symbols, and what it knows about each."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..detection.symbol import Symbol
from ..estimation.pilot_values import PilotValues
from ..estimation.response_basis import ResponseBasis
from ..estimation.start_pilots import StartPilots
from ..grid.frame import Frame
from ..grid.pilot_coverage import LONGEST_GROUP, PilotCoverage
from ..kernels.streams import for_each_example, into_batch, over_batch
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
        """Each symbol's kind, and for each kind, what is known whatever the pilots' values."""
        frame, pilot_coverage = self._frame, self._pilot_coverage
        special = np.union1d(frame.pilot_symbols, frame.multiplexed_symbols)
        self._kinds = np.r_[frame.is_data, True].astype(int)
        self._kinds[special] = 2 + np.arange(len(special))
        rows = self._kinds[frame.pilot_symbols]
        plain = frame.occupied | np.zeros_like(frame.data[:1])
        data = np.concatenate([plain & False, plain, frame.data[special]])
        is_pilot, coverage = np.zeros_like(data), np.ones(data.shape[:2])
        is_pilot[rows], data_free = frame.pilots != 0, frame.occupied & ~data.any(1, keepdims=True)
        coverage[rows] = [[pilot_coverage.coverage(row)] for row in range(len(rows))]
        self._data, has_pilots = data, (is_pilot & data_free).any(2)
        self._tables: list[Any] = [data, data_free, data.any(2), has_pilots, coverage]
        #: Each kind's place among the pilot symbols, or -1.
        self._pilot_rows = np.full(len(data), -1)
        self._pilot_rows[rows] = np.arange(len(rows))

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
        power = abs(pilot_coverage.pilots[rows] * data_free[:, :, None]) ** 2
        symbols = frame.pilot_symbols[rows]
        # Order 1 shows as ICI on the neighbouring subcarriers, where data would hide it.
        shows_first_order = (width == 1) & ~frame.is_data[symbols[:, :1]]
        # Over a longer group, fading would mask the CFO.
        is_short = np.ptp(symbols, axis=1, keepdims=True) <= 1
        # A CFO leaks data onto the pilots, which disturbs the fit, and the data lie on the
        # subcarriers that hold the first-order signal.
        num_free = data_free[:, 0].sum(1, keepdims=True)
        data, load = (
            1 - num_free / frame.occupied.sum(),
            frame.num_streams * self._basis.rank / num_free.clip(1),
        )
        spared = np.where(data > 0, 1 - load, 1).clip(1e-3)
        return StartPilots(
            symbols=symbols,
            rows=rows,
            data_free=data_free.reshape(len(groups), -1),
            has_pilots=power.any((1, 3)) * 1.0,
            amplitude=np.sqrt(power.sum(2).mean()),
            elapsed=np.diff(centres, prepend=centres[0]),
            length=np.ptp(symbols, axis=1) + 1.0,
            centres=frame.starts[symbols] / frame.fft_size - centres[:, None],
            is_member=is_member,
            shows_first_order=shows_first_order,
            cfo_share=spared * is_short,
            cfo_noise=1 / (spared * np.where(data > 0, data, 1)),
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

    def symbol(self, row: tf.Tensor, received: tf.Tensor, sent: PilotValues) -> Symbol:
        """``received [batch, antenna, subcarrier]``, with what is known of that row."""
        kind = tf.gather(self._kinds, row)
        pilot_row = tf.gather(self._pilot_rows, kind)

        def known(table: np.ndarray) -> tf.Tensor:
            table = tf.constant(table * 1.0, received.dtype.real_dtype)
            return for_each_example(tf.gather(table, kind), received)

        def on_pilots(x: tf.Tensor, elsewhere: float) -> tf.Tensor:
            own = tf.gather(x, tf.maximum(pilot_row, 0), axis=1)
            own = tf.where(pilot_row >= 0, own, tf.constant(elsewhere, x.dtype))
            return into_batch(over_batch(own, received))

        data, data_free, is_data, has_pilots, coverage = map(known, self._tables)
        return Symbol(
            received=received,
            pilots=on_pilots(sent.values, 0),
            data=data,
            data_free=data_free,
            is_data=is_data,
            has_pilots=has_pilots,
            resolves_first_order=tf.maximum(on_pilots(sent.resolves_first_order, 1), is_data),
            pilot_coverage=coverage,
        )

    def data(self, rows: tf.Tensor) -> tf.Tensor:
        """``[stream, symbol, subcarrier]``: where these rows have data."""
        return tf.gather(self._data.swapaxes(0, 1), tf.gather(self._kinds, rows), axis=1)
