"""Cuts a PUSCH allocation out of the whole carrier's resource grid."""

from typing import Any

from ..nr.carrier import nr_carrier
from .grants import Placement, spans


class CarrierGrid:
    """Lets ``y`` be the allocation or the carrier's slot, as its last two sizes tell."""

    def __init__(self, placed: Placement | None) -> None:
        self._carrier_shape = None
        if placed is not None:
            carrier, self._slices = nr_carrier(placed["carrier"]), spans(placed)
            self._carrier_shape = (carrier.symbols_per_slot, carrier.num_subcarriers)

    def allocation(self, y: Any) -> Any:
        """``y [batch, num_rx, num_rx_ant, symbol, subcarrier]`` on the allocation alone."""
        if tuple(y.shape[3:]) != self._carrier_shape:
            return y
        return y[:, :, :, self._slices[0], self._slices[1]]

    @property
    def hint(self) -> str:
        """For the error about a ``y`` of neither shape."""
        if self._carrier_shape is None:
            return (
                "To pass the whole carrier, make a new receiver from a config whose n_start_bwp "
                "and n_size_bwp lie within carrier.n_size_grid."
            )
        return "Or pass the whole carrier: {} symbols by {} subcarriers.".format(
            *self._carrier_shape
        )
