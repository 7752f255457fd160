"""Cuts a PUSCH allocation out of the whole carrier's resource grid."""

from typing import Any

from ..nr.carrier import SUBCARRIERS_PER_BLOCK, nr_carrier
from .pusch_format import PUSCHFormat


class CarrierGrid:
    """Lets ``y`` be the allocation or the carrier's slot, as its last two sizes tell."""

    def __init__(self, pusch: PUSCHFormat) -> None:
        self._allocation_shape = (pusch.rg.num_ofdm_symbols, pusch.rg.fft_size)
        self._carrier_shape = None
        if pusch.placement is not None:
            carrier = nr_carrier(pusch.placement["carrier"])
            self._carrier_shape = (carrier.symbols_per_slot, carrier.num_subcarriers)
            first_prb, first_symbol = pusch.placement["blocks"][0], pusch.placement["symbols"][0]
            starts = (first_symbol, SUBCARRIERS_PER_BLOCK * first_prb)
            self._slices = [
                slice(start, start + size)
                for start, size in zip(starts, self._allocation_shape, strict=True)
            ]

    def allocation(self, y: Any) -> Any:
        """``y [batch, num_rx, num_rx_ant, symbol, subcarrier]`` on the allocation alone."""
        shape = tuple(y.shape[3:])
        if len(shape) != 2 or None in shape or shape == self._allocation_shape:
            return y
        if shape == self._carrier_shape:
            return y[:, :, :, self._slices[0], self._slices[1]]
        raise ValueError(f"y has shape {list(y.shape)}. {self._remedy()}")

    def _remedy(self) -> str:
        own = "Pass the allocation's {} symbols by {} subcarriers".format(*self._allocation_shape)
        if self._carrier_shape is None:
            return (
                f"{own}. This receiver does not know where they lie on the carrier. To pass the "
                "whole carrier, make a new one from a config whose n_start_bwp and n_size_bwp lie "
                "within carrier.n_size_grid."
            )
        symbols, subcarriers = self._carrier_shape
        return (
            f"{own}, or the whole carrier's {symbols} by {subcarriers}. Cut off guard carriers, "
            "and the extra symbols that Sionna's demodulator emits for a long channel."
        )
