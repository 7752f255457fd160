"""NR's symbol phases, for a grid on a carrier."""

from typing import Any

import tensorflow as tf

from .. import checks
from ..checks import inputs
from ..nr.srs_grid import SRSResourceGrid
from ..nr.waveform import checked_carrier_frequency, symbol_phases
from .base.layer import Layer, register


@register
class SymbolPhases(Layer):
    r"""Applies or undoes the phase that NR gives each OFDM symbol (TS 38.211, section 5.4).

    .. math::
        x_\ell \, e^{-j 2 \pi f_0 t_\ell}

    Here :math:`t_\ell` is the end of the symbol's prefix, from the start of its subframe. Apply it
    before Sionna's ``OFDMModulator``, and undo it after the demodulator.

    Parameters
    ----------
    rg
        From :meth:`SRSResourceGrid.from_carrier`.
    carrier_frequency
        :math:`f_0`, in Hz.
    undo
        Take the phases out of a received grid.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    x : [batch, num_tx or num_rx, antennas, num_ofdm_symbols, fft_size], complex
        The whole grid.

    Output
    ------
    x : the same shape, complex
    """

    def __init__(
        self,
        rg: SRSResourceGrid,
        carrier_frequency: float,
        *,
        undo: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision, **kwargs)
        carrier = rg._nr_carrier() if isinstance(rg, SRSResourceGrid) else None
        if carrier is None:
            raise TypeError(
                f"rg, a {type(rg).__name__}, lies on no NR carrier, so its symbols' times in the "
                "subframe are unknown. Make it with SRSResourceGrid.from_carrier."
            )
        self.rg, self.undo = rg, checks.flag("undo", undo)
        self.carrier_frequency = checked_carrier_frequency(carrier_frequency)
        phases = symbol_phases(carrier, rg.num_slots, self.carrier_frequency)[:, None]
        self._phases = phases.conj() if self.undo else phases

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self._run(x)

    def _check(self, x: Any) -> None:
        axes: list[tuple[str, int | None]] = [("batch", None), ("ends", None), ("antennas", None)]
        axes += [("num_ofdm_symbols", len(self._phases)), ("fft_size", self.rg.fft_size)]
        inputs.complex_input("x", x, axes, "Pass the whole grid, with its guard carriers.")

    def _compute(self, x: tf.Tensor) -> tf.Tensor:
        return x * tf.constant(self._phases, x.dtype)
