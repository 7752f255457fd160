"""A receiver for the standard 5G uplink, in the place of Sionna's."""

from collections import OrderedDict
from typing import Any

import tensorflow as tf
from sionna.phy.nr import PUSCHTransmitter
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import arguments, inputs
from ..grid.frame import Frame
from ..grid.pilot_coverage import USUAL_FIRST_LAG, fitted_lags
from ..nr.identities import Identities, nan_unless
from ..nr.pusch_transmitter import PUSCHTransmitter as OurTransmitter
from ..nr.waveform import Waveform, require_samples
from ..pusch.carrier_grid import CarrierGrid
from ..pusch.format import PUSCHFormat, slot_pilots
from ..pusch.slot_reader import SlotReader
from ..pusch.turbo import TurboReceiver, TurboSettings
from .base.layer import Layer, register

#: The share of the prefix by which a radio's slot may arrive early, unless ``l_min`` says more.
EARLY_SHARE = 0.25
#: Sionna's arguments that have no place here, and why.
_REFUSED = {
    "channel_estimator": "estimates the channel together with the data",
    "mimo_detector": "detects the streams together with their channel and their ICI",
    "tb_decoder": "decodes within its own loop, whose length num_iterations sets",
    "stream_management": "detects every user, from the antennas of all receivers",
}


def _first_lag(l_min: Any, input_domain: str, waveform: Waveform | None) -> int:
    if waveform is not None:
        prefix = int(waveform.prefixes.min())
        l_min = -round(EARLY_SHARE * prefix) if l_min is None else l_min
        return checks.integer("l_min", l_min, -prefix, 0, "(the prefix, in samples)")
    if l_min is None and input_domain == "time":
        raise ValueError(
            'l_min=None, but input_domain="time" needs it to find the symbols. Pass the '
            "channel's l_min, as from Sionna's time_lag_discrete_time_channel; or a radio's "
            "sample_rate."
        )
    return USUAL_FIRST_LAG if l_min is None else arguments.first_lag(l_min)


@register
class PUSCHReceiver(Layer):
    """Takes the place of ``sionna.phy.nr.PUSCHReceiver``, and copes with high Doppler.

    It is a turbo receiver. Each iteration detects all symbols, and estimates each layer's channel,
    its delay-Doppler spectrum and the noise from the DMRS and the soft decisions together. It then
    continues LDPC decoding. The decoder's extrinsic LLRs are the next iteration's priors, and a
    code block that has decoded serves as pilots. A slot is finished once all of its code blocks
    pass their CRC and parity checks.

    Parameters
    ----------
    pusch_transmitter
        The link's ``PUSCHTransmitter``, with up to 8 layers over all users. DFT-s-OFDM needs
        ddlayers' :class:`PUSCHTransmitter`.
    return_tb_crc_status
        Also return whether each transport block's CRC holds.
    input_domain
        ``"freq"`` or ``"time"``.
    l_min
        The channel's first lag, as for Sionna's ``OFDMDemodulator``. ``"time"`` needs it. For
        ``"freq"`` it is that of your demodulator, if you have one; ``None`` is Sionna's usual -6.
        With ``sample_rate`` it is how early a user may be; ``None`` is a quarter of the prefix.
    l_max
        The last lag. ``None`` is the end of the cyclic prefix, or as far as the DMRS resolve.
    sample_rate
        In Hz, for ``"time"``: ``y`` is then one whole slot as a radio gives it, from its first
        sample, with the carrier's FFT and NR's prefixes. Lags count samples at this rate.
    carrier_frequency
        In Hz, if that slot has the symbol phases of TS 38.211 section 5.4. ``None`` takes this
        and the rate from ddlayers' :class:`PUSCHTransmitter`, if that has them.
    max_doppler
        In Hz, of the fastest user, around their carrier frequency offset (CFO). It bounds the
        estimate from the DMRS, which the data then refine. ``None`` sets no bound.
    num_iterations
        The most turbo iterations for a slot, after a first one without the decoder's priors.
    return_details
        Also return a dictionary of intermediate results. Every slot then takes all iterations.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    y : [batch, num_rx, num_rx_ant, num_ofdm_symbols, num_subcarriers], complex
        The allocation, or the whole carrier's slot, from which the receiver cuts the allocation.
        For ``"time"``, ``[batch, num_rx, num_rx_ant, samples]``, with up to a quarter of a slot
        to spare. All receivers' antennas are combined.
    no : scalar, the leading axes of [batch, num_rx, num_rx_ant], or ``None``
        Noise variance. The receiver also measures it, and takes the larger one.
    slot_number : scalar or [batch], int
        The slot within its frame. Here and below, ``None`` takes the configs' values, and a new
        value compiles nothing.
    n_rnti, n_id : scalar, [num_tx] or [batch, num_tx], int, by keyword
        The RNTI, and the data's scrambling identity ``tb.n_id``.
    dmrs_n_id, n_scid : likewise
        The DMRS's scrambling identity, or with transform precoding ``nPUSCH-Identity``; and
        ``dmrs.n_scid``.

    Output
    ------
    b_hat : [batch, num_tx, tb_size], real
        The decoded bits; NaN for a slot whose input is not finite.
    tb_crc_status : [batch, num_tx], bool, with ``return_tb_crc_status``
        True where the CRC holds.
    details : dict, with ``return_details``
        - ``llr``: ``[batch, num_tx, num_coded_bits]``, the decoder's last input, in the order of
          Sionna's ``TBDecoder``. The decoder's feedback has improved them.
        - ``h`` and ``err_var``: ``[batch, num_rx, num_rx_ant, num_tx, num_layers,
          num_ofdm_symbols, num_subcarriers]``, each symbol's mean response, precoding included.
        - ``user_snr_db``: ``[batch, num_tx]``, the power of all of a user's layers in this slot
          over the noise, averaged over the antennas.
        - ``user_max_doppler`` and ``user_max_doppler_std``: ``[batch, num_tx]``, in Hz.
        - ``user_frequency_offset`` and ``user_frequency_offset_std``: likewise, the CFO. It is the
          centre of each user's spectrum, from their oscillator and their motion together.
        - ``no``: ``[batch, num_rx, num_rx_ant]``, as estimated. It includes what the channel's
          model leaves out, so it and the SNR level off far above the SNR that the MCS needs.
    """

    _compile_eager_calls = True
    #: A stored model finds its outputs by their position, so new details go at the end.
    _details = (
        *("llr", "h", "err_var", "user_snr_db"),
        *("user_max_doppler", "user_max_doppler_std", "no"),
        *("user_frequency_offset", "user_frequency_offset_std"),
    )

    def __init__(
        self,
        pusch_transmitter: PUSCHTransmitter,
        *,
        return_tb_crc_status: bool = False,
        input_domain: str = "freq",
        l_min: int | None = None,
        l_max: int | None = None,
        sample_rate: float | None = None,
        carrier_frequency: float | None = None,
        max_doppler: float | None = None,
        num_iterations: int = 4,
        return_details: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        for name, reason in _REFUSED.items():
            if kwargs.pop(name, None) is not None:
                raise TypeError(
                    f"{name} cannot be used, since this PUSCHReceiver {reason}. Leave it out, or "
                    "use sionna.phy.nr.PUSCHReceiver."
                )
        super().__init__(precision, **kwargs)
        self.return_tb_crc_status = checks.flag("return_tb_crc_status", return_tb_crc_status)
        self.return_details = checks.flag("return_details", return_details)
        self.input_domain = checks.choice("input_domain", input_domain, ("freq", "time"))
        if input_domain == "time" and sample_rate is None:
            sample_rate = getattr(pusch_transmitter, "sample_rate", None)
        if sample_rate is not None and carrier_frequency is None:
            carrier_frequency = getattr(pusch_transmitter, "carrier_frequency", None)
        require_samples("input_domain", input_domain, sample_rate, carrier_frequency)
        self._format = pusch = PUSCHFormat.of(pusch_transmitter, sample_rate is not None)
        waveform = None
        if sample_rate is not None and pusch.placement is not None:
            waveform = Waveform(pusch.placement, sample_rate, carrier_frequency)
        self.sample_rate = waveform and waveform.sample_rate
        self.carrier_frequency = waveform and waveform.carrier_frequency
        self.l_min = _first_lag(l_min, input_domain, waveform)
        self.l_max = l_max if l_max is None else arguments.lags(self.l_min, l_max)[1]
        self._reader, self._carrier_grid = None, CarrierGrid(pusch)
        if input_domain == "time":
            self._reader = reader = SlotReader(pusch.rg, self.l_min, self.l_max, waveform)
            frame, lags, window_lag = reader.frame, reader.lags, reader.window_lag
        else:
            frame, window_lag = Frame(pusch.rg), self.l_min
            lags = fitted_lags(frame, self.l_min, self.l_max)
        self._frame = frame
        is_sionnas = not isinstance(pusch_transmitter, OurTransmitter | PUSCHFormat)
        self._has_sionnas_samples = is_sionnas and input_domain == "time" and waveform is None
        if max_doppler is not None:
            max_doppler = arguments.tracked_doppler(max_doppler, frame.subcarrier_spacing)
        self.max_doppler = max_doppler
        self.num_iterations = arguments.iterations("num_iterations", num_iterations)
        settings = TurboSettings(
            lags=lags,
            window_lag=window_lag,
            max_doppler=max_doppler,
            num_iterations=self.num_iterations,
            keeps_details=self.return_details,
            precision=self.precision,
        )
        self._turbo = TurboReceiver(pusch, frame, settings)

    @property
    def resource_grid(self) -> ResourceGrid:
        """The transmitter's."""
        return self._format.rg

    @property
    def tb_sizes(self) -> tuple[int, ...]:
        """The bits in each user's transport block."""
        return (self._format.tb_size,) * len(self._format.n_rnti)

    def call(
        self,
        y: tf.Tensor,
        no: tf.Tensor | None = None,
        slot_number: tf.Tensor | None = None,
        *,
        n_rnti: tf.Tensor | None = None,
        n_id: tf.Tensor | None = None,
        dmrs_n_id: tf.Tensor | None = None,
        n_scid: tf.Tensor | None = None,
    ) -> Any:
        given = map(self._convert, (slot_number, n_rnti, n_id, dmrs_n_id, n_scid))
        return self._run(y, no, *Identities.as_given(*given))

    def _check(self, y: Any, no: Any, slot_number: Any, **identities: Any) -> None:
        frame = self._frame
        if self._reader is None:
            if len(inputs.static_shape("y", y)) == 4:
                raise ValueError(
                    f"y has shape {list(y.shape)}, of rank 4, but must have rank 5. For samples, "
                    'make the receiver with input_domain="time" and l_min.'
                )
            carrier = self._carrier_grid
            frame.check_received(carrier.allocation(y), no, frame.num_symbols, carrier.hint)
        else:
            self._reader.check(y, no, slot_number is not None)
        if self._has_sionnas_samples and slot_number is not None:
            checks.warn(
                "slot_number does not change the cyclic prefix, but Sionna's transmitter has a "
                "longer one in two slots of a frame. Send the samples with one "
                "ddlayers.PUSCHTransmitter and its slot_number, and make the receiver from that."
            )
        self._format.check(Identities(slot_number, **identities), y.shape[0])
        frame.warn_of_few_antennas(y)

    def _compute(self, y: tf.Tensor, no: tf.Tensor | None, *identities: tf.Tensor | None) -> Any:
        given, is_valid = Identities(*identities).usable(self._format.largest_identities)
        y, pilots = nan_unless(is_valid, y), slot_pilots(self._format, self._frame, given, y.dtype)
        if self._reader is None:
            y = self._carrier_grid.allocation(y)
        else:
            y, delay = self._reader.read(y, given.slot_number, pilots)
        slot = self._turbo.receive(y, no, pilots, given)
        outputs = [slot.bits, slot.crc_holds] if self.return_tb_crc_status else [slot.bits]
        if slot.details is not None:
            h, err_var = slot.details.channel()
            if self._reader is not None:
                h, err_var = self._reader.on_allocation(h, err_var, delay)
            found = {"llr": slot.llr, "h": h, "err_var": err_var, "no": slot.details.noise()}
            found |= {"user_snr_db": slot.details.snr_db(), **slot.details.doppler_and_cfo()}
            # Keras would sort the keys of a plain dictionary.
            outputs.append(OrderedDict((name, found[name]) for name in self._details))
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    def _encode(self, name: str) -> Any:
        return self._format.to_config() if name == "pusch_transmitter" else super()._encode(name)

    @classmethod
    def _decode(cls, name: str, value: Any) -> Any:
        if name == "pusch_transmitter":
            return PUSCHFormat.from_config(value)
        return super()._decode(name, value)
