"""The forms of a received slot: samples, the users' shared grid, or the whole carrier."""

from typing import Any

from ..checks import inputs
from ..grid.frame import check_received
from ..nr.carrier import nr_carrier
from .allocation import Allocation, Input, allocations
from .grants import Grants, spans


class SlotInput:
    """The last two sizes of a grid ``y`` tell whether it is the carrier's."""

    def __init__(self, grants: Grants, given: Input) -> None:
        self._rg, self._is_grid = grants.rg, given.input_domain == "freq"
        self._carrier_shape, widths = None, [self._rg.fft_size]
        if self._is_grid and grants.placement is not None:
            carrier, self._spans = nr_carrier(grants.placement["carrier"]), spans(grants.placement)
            self._carrier_shape = (carrier.symbols_per_slot, carrier.num_subcarriers)
            widths.append(carrier.num_subcarriers)
        # The lags count the samples of y, so they may suit only one of its widths.
        self._allocations: dict[int, list[Allocation]] = {}
        self._faults: dict[int, str] = {}
        for width in dict.fromkeys(widths):
            try:
                self._allocations[width] = allocations(grants, given, width)
            except ValueError as error:
                self._faults[width] = str(error)
        if not self._allocations:
            raise ValueError(self._faults[widths[0]])

    def allocations(self, y: Any = None) -> list[Allocation]:
        """Those in ``y``; without it, those in the first form that the lags suit."""
        if y is None or not self._is_grid:
            return next(iter(self._allocations.values()))
        if (width := y.shape[4] or self._rg.fft_size) in self._faults:
            raise ValueError(self._faults[width])
        return self._allocations[width]

    def shared_grid(self, y: Any) -> Any:
        """A signal or a channel; or the part that the users share, if it is the whole carrier's."""
        if len(y.shape) < 5 or tuple(y.shape[-2:]) != self._carrier_shape:
            return y
        return y[..., self._spans[0], self._spans[1]]

    def check(self, y: Any, no: Any, is_any_slot: bool) -> None:
        """``is_any_slot``: a slot number is given, so samples must have the longest slot's."""
        if self._is_grid:
            if len(inputs.static_shape("y", y)) == 4:
                raise ValueError(
                    f"y has shape {list(y.shape)}, of rank 4, but must have rank 5. For samples, "
                    'make the receiver with input_domain="time" and l_min.'
                )
            sizes = (self._rg.num_ofdm_symbols, self._rg.fft_size)
            check_received(self.shared_grid(y), no, *sizes, self._hint())
        for allocation in self.allocations(y):
            allocation.frame.require_unchanged()
            if allocation.reader is not None:
                allocation.reader.check(y, no, is_any_slot)
            allocation.frame.warn_of_few_antennas(y)

    def _hint(self) -> str:
        if self._carrier_shape is None:
            return (
                "To pass the whole carrier, make a new receiver from a config whose n_start_bwp "
                "and n_size_bwp lie within carrier.n_size_grid."
            )
        return "Or pass the whole carrier: {} symbols by {} subcarriers.".format(
            *self._carrier_shape
        )
