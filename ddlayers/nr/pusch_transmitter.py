"""Sionna's PUSCH transmitter, with NR's own waveform."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import nr
from sionna.phy.ofdm import OFDMModulator

from .. import checks
from . import pusch_dmrs
from .waveform import Waveform, placement, require_samples


class PUSCHTransmitter(nr.PUSCHTransmitter):
    """Sionna's ``PUSCHTransmitter``, which can also send a slot as a radio does.

    With none of the last three options, it gives what Sionna's gives.

    Parameters
    ----------
    pusch_configs, return_bits, output_domain, precision, verbose
        As for Sionna's.
    sample_rate
        In Hz, for ``output_domain="time"``. The output is then one whole slot, with the carrier's
        FFT and NR's prefixes, and with the allocation at ``n_start_bwp``. The FFT is unitary.
    carrier_frequency
        In Hz, for the symbol phases of TS 38.211 section 5.4. ``None`` leaves them out.
    standard_dmrs
        Count the DMRS sequence from common resource block 0 and from the slot's first symbol, as
        the standard and other radios do. Sionna counts from the allocation's.

    Input
    -----
    inputs
        As for Sionna's: the batch size, or with ``return_bits=False`` the bits.

    Output
    ------
    x : [batch, num_tx, num_tx_ant, num_ofdm_symbols, num_subcarriers], complex
        For ``"time"``, ``[batch, num_tx, num_tx_ant, samples]``.
    b : [batch, num_tx, tb_size], real, with ``return_bits``
        The bits.
    """

    def __init__(
        self,
        pusch_configs: nr.PUSCHConfig | list[nr.PUSCHConfig],
        return_bits: bool = True,
        output_domain: str = "freq",
        precision: str | None = None,
        verbose: bool = False,
        *,
        sample_rate: float | None = None,
        carrier_frequency: float | None = None,
        standard_dmrs: bool = False,
    ) -> None:
        checks.choice("output_domain", output_domain, ("freq", "time"))
        require_samples("output_domain", output_domain, sample_rate, carrier_frequency)
        configs = [pusch_configs] if isinstance(pusch_configs, nr.PUSCHConfig) else pusch_configs
        domain = output_domain if sample_rate is None else "freq"
        super().__init__(configs, return_bits, domain, precision, verbose)
        if any(config.transform_precoding for config in configs):
            raise ValueError(
                "transform_precoding=True is not supported: the slot would be plain OFDM. Set it "
                "to False."
            )
        self._gives_bits, self._waveform = return_bits, None
        if sample_rate is not None:
            self._waveform = Waveform(placement(configs), sample_rate, carrier_frequency)
            self._slot_modulator = OFDMModulator(self._waveform.prefixes, precision=self.precision)
        if checks.flag("standard_dmrs", standard_dmrs):
            placed = placement(configs)
            first_block = placed["carrier"]["n_start_grid"] + placed["blocks"][0]
            self._set_dmrs(configs, [pusch_dmrs.standard_dmrs(c, first_block) for c in configs])

    @property
    def sample_rate(self) -> float | None:
        """In Hz, if it sends NR's own waveform."""
        return None if self._waveform is None else self._waveform.sample_rate

    @property
    def carrier_frequency(self) -> float | None:
        """In Hz, if that waveform has the symbol phases."""
        return None if self._waveform is None else self._waveform.carrier_frequency

    def _set_dmrs(self, configs: list[nr.PUSCHConfig], grids: list[np.ndarray]) -> None:
        """``grids`` are laid out as Sionna's ``dmrs_grid``."""
        (first, count), pattern = configs[0].symbol_allocation, self.pilot_pattern
        sent = np.stack(grids)[..., first : first + count].swapaxes(2, 3)
        pilots = sent[np.asarray(pattern.mask, bool)].reshape(pattern.pilots.shape)
        pattern.pilots = tf.constant(pilots, self.cdtype)

    def call(self, inputs: Any) -> Any:
        outputs = super().call(inputs)
        if self._waveform is None:
            return outputs
        if self._gives_bits:
            return self._modulate(outputs[0], self._waveform), outputs[1]
        return self._modulate(outputs, self._waveform)

    def _modulate(self, grid: tf.Tensor, waveform: Waveform) -> tf.Tensor:
        symbols, bins = waveform.symbols, waveform.subcarriers + waveform.fft_size // 2
        in_time = (symbols[0], len(waveform.prefixes) - 1 - symbols[-1])
        in_frequency = (bins[0], waveform.fft_size - 1 - bins[-1])
        slot = tf.pad(grid, [(0, 0), (0, 0), (0, 0), in_time, in_frequency])
        return self._slot_modulator(slot * tf.constant(waveform.phases[:, None], slot.dtype))
