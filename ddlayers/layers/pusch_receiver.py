"""A receiver for the standard 5G uplink, in the place of Sionna's."""

import functools
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf
from sionna.phy.nr import PUSCHTransmitter
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..checks import arguments
from ..coding import soft_buffer as buffers
from ..grid.pilot_coverage import USUAL_FIRST_LAG
from ..kernels.streams import for_each_example
from ..nr.identities import Identities, nan_unless, unless_zero
from ..nr.waveform import Waveform, require_samples
from ..pusch.allocation import Allocation, Input, mean_on_prbs
from ..pusch.grants import Grants
from ..pusch.slot_input import SlotInput
from ..pusch.transport_block import Coding, in_user_order
from ..pusch.turbo import Received, TurboSettings
from .base import pusch_parts as parts
from .base.layer import Layer, register
from .base.shared import Shape, SharedReceiver, shared_receiver
from .turbo_iteration import TurboIteration, stacked_weights

#: The share of the prefix by which a radio's slot may arrive early, unless ``l_min`` says more.
EARLY_SHARE = 0.25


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
    its delay-Doppler spectrum and its eigenbeams from the DMRS and the soft decisions together. The
    residual gives the covariance of noise and interference, with which it rejects other cells'
    users. It then continues LDPC decoding. The decoder's extrinsic LLRs are the next iteration's
    priors, and a code block that has decoded serves as pilots. A slot is finished once all of its
    code blocks pass their CRC and parity checks.

    Users who overlap are received together, and the others each on their own. Receivers share their
    compiled code, so a new grant compiles only if its shape is new.

    Parameters
    ----------
    pusch_transmitter
        The link's ``PUSCHTransmitter``, with up to 8 layers over users who overlap. DFT-s-OFDM,
        retransmissions and users who differ need ddlayers' :class:`PUSCHTransmitter`.
    channel_estimator
        From ``(y, no)`` on the allocation to ``(h_hat, err_var)``, as in Sionna. The first
        iteration detects with it, and the later ones with the receiver's own estimate. With
        ``"perfect"``, all detect with the input ``h``. The ICI and the noise are still estimated.
    mimo_detector
        From ``(y, h_hat, err_var, no)`` to LLRs, as in Sionna. It gives each iteration's LLRs, from
        a ``y`` whose ICI is cancelled and whose noise is white, with all antennas as one receiver.
    return_tb_crc_status
        Also return whether each transport block's CRC holds.
    input_domain
        ``"freq"`` or ``"time"``.
    l_min
        The channel's first lag, as for Sionna's ``OFDMDemodulator``. ``"time"`` needs it. For
        ``"freq"`` it is that of your demodulator, if you have one; ``None`` is Sionna's usual -6.
        If ``y`` is the whole carrier, the lags count the carrier's samples.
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
        ``None`` is 4, or as many as ``iterations`` has.
    iterations
        A :class:`TurboIteration` for the first iteration and for each later one, such as those of
        a trained receiver. ``None`` makes untrained ones. The attribute of this name holds them.
    return_details
        Also return a dictionary of intermediate results. Every slot then takes all iterations.
    return_soft_buffer
        Also return the buffer for each block's next transmission.
    jit_compile
        When an eager call compiles with XLA, which takes half a minute and makes later calls much
        faster. ``"auto"`` waits for about five small calls, or a large one. Results then change by
        rounding, so for runs that repeat to the last bit, pass ``True`` (at once) or ``False``.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting.

    Input
    -----
    y : [batch, num_rx, num_rx_ant, num_ofdm_symbols, num_subcarriers], complex
        The allocation, or the whole carrier's slot, from which the receiver cuts the allocation.
        For ``"time"``, ``[batch, num_rx, num_rx_ant, samples]``, with up to a quarter of a slot
        to spare. All receivers' antennas are combined.
    no : scalar, the leading axes of [batch, num_rx, num_rx_ant], or ``None``
        Noise variance, with or without the interference. The receiver measures the power of both
        together, and takes the larger one.
    slot_number : scalar or [batch], int
        The slot within its frame. Here and below, ``None`` takes the configs' values, and a new
        value compiles nothing.
    rv : scalar, [num_tx] or [batch, num_tx], int
        The redundancy version, 0 to 3.
    soft_buffer : [batch, num_tx, soft_buffer_size], real
        From each block's last transmission. ``None``, or a row of zeros, starts a new block.
    n_rnti, n_id : scalar, [num_tx] or [batch, num_tx], int, by keyword
        The RNTI, and the data's scrambling identity ``tb.n_id``.
    dmrs_n_id, n_scid : likewise
        The DMRS's scrambling identity, or with transform precoding ``nPUSCH-Identity``; and
        ``dmrs.n_scid``.
    h : [batch, num_rx, num_rx_ant, num_tx, num_tx_ant, num_ofdm_symbols, num_subcarriers], complex
        For ``"perfect"``, by keyword or as the third input: the channel before the precoder. For
        ``"time"``, its last axes are ``y``'s samples and the lags from ``l_min``.

    Output
    ------
    b_hat : [batch, num_tx, largest tb_size], real
        The decoded bits, padded with zeros; NaN for a slot whose input is not finite.
    tb_crc_status : [batch, num_tx], bool, with ``return_tb_crc_status``
        True where the CRC holds.
    details : dict, with ``return_details``
        - ``llr``: ``[batch, num_tx, num_coded_bits]``, the detector's last output, in the order of
          a ``TBDecoder``. The decoder's feedback has improved them.
        - ``decoded_llr``: likewise, the decoder's LLRs of the same bits. Train on these.
        - ``h`` and ``err_var``: ``[batch, num_rx, num_rx_ant, num_tx, num_layers,
          num_ofdm_symbols, num_subcarriers]``, each symbol's mean response, precoding included.
          They are zero outside a user's PRBs and layers.
        - ``user_snr_db``: ``[batch, num_tx]``, the power of all of a user's layers in this slot
          over the noise, averaged over the antennas.
        - ``user_max_doppler`` and ``user_max_doppler_std``: ``[batch, num_tx]``, in Hz.
        - ``user_frequency_offset`` and ``user_frequency_offset_std``: likewise, the CFO. It is the
          centre of each user's spectrum, from their oscillator and their motion together.
        - ``no``: ``[batch, num_rx, num_rx_ant]``, as estimated, without the interference. It
          includes what the channel's model leaves out, so it and the SNR level off far above the
          SNR that the MCS needs.
        - ``user_sinr_db``: ``[batch, num_tx]``, of a layer's symbols after detection: the constant
          SINR with the same mean capacity.
        - ``interference``: ``[batch, num_rx, num_rx_ant, num_prbs]``, the power on a subcarrier
          above ``no``, averaged over the slot. It is zero on PRBs that no user has.
        - ``noise_covariance``: ``[batch, antennas, antennas, num_prbs]``, complex, over all
          receivers' antennas. It is that of noise and interference together, as the detector used
          it, averaged likewise.
    soft_buffer : like the input, with ``return_soft_buffer``
        With this slot's LLRs added, unless they are not finite.
    """

    #: A stored model finds its outputs by their position, so new details go at the end.
    _details = (
        *("llr", "h", "err_var", "user_snr_db"),
        *("user_max_doppler", "user_max_doppler_std", "no"),
        *("user_frequency_offset", "user_frequency_offset_std"),
        *("user_sinr_db", "interference", "noise_covariance", "decoded_llr"),
    )

    def __init__(
        self,
        pusch_transmitter: PUSCHTransmitter,
        channel_estimator: Any = None,
        mimo_detector: Any = None,
        *,
        return_tb_crc_status: bool = False,
        input_domain: str = "freq",
        l_min: int | None = None,
        l_max: int | None = None,
        sample_rate: float | None = None,
        carrier_frequency: float | None = None,
        max_doppler: float | None = None,
        num_iterations: int | None = None,
        iterations: Sequence[TurboIteration] | None = None,
        return_details: bool = False,
        return_soft_buffer: bool = False,
        jit_compile: bool | str = "auto",
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        parts.refuse_others(kwargs)
        super().__init__(precision, **kwargs)
        self.return_tb_crc_status = checks.flag("return_tb_crc_status", return_tb_crc_status)
        self.return_details = checks.flag("return_details", return_details)
        self.return_soft_buffer = checks.flag("return_soft_buffer", return_soft_buffer)
        self.jit_compile = checks.choice("jit_compile", jit_compile, (True, False, "auto"))
        self.input_domain = checks.choice("input_domain", input_domain, ("freq", "time"))
        if input_domain == "time" and sample_rate is None:
            sample_rate = getattr(pusch_transmitter, "sample_rate", None)
        if sample_rate is not None and carrier_frequency is None:
            carrier_frequency = getattr(pusch_transmitter, "carrier_frequency", None)
        require_samples("input_domain", input_domain, sample_rate, carrier_frequency)
        self._grants = grants = Grants.of(pusch_transmitter, sample_rate is not None)
        waveform = None
        if sample_rate is not None and grants.placement is not None:
            waveform = Waveform(grants.placement, sample_rate, carrier_frequency)
        self.sample_rate = None if waveform is None else waveform.sample_rate
        self.carrier_frequency = None if waveform is None else waveform.carrier_frequency
        self.l_min = _first_lag(l_min, input_domain, waveform)
        self.l_max = l_max if l_max is None else arguments.lags(self.l_min, l_max)[1]
        radio = (self.sample_rate, self.carrier_frequency)
        self._input = SlotInput(grants, Input(input_domain, self.l_min, self.l_max, *radio))
        is_sionnas = pusch_transmitter is not grants and not grants.formats[0].has_standard_code
        self._has_sionnas_samples = is_sionnas and input_domain == "time" and waveform is None
        if max_doppler is not None:
            max_doppler = arguments.tracked_doppler(max_doppler, grants.rg.subcarrier_spacing)
        self.max_doppler = max_doppler
        self.iterations = parts.iterations(
            iterations, num_iterations, precision=self.precision, trainable=self.trainable
        )
        self.num_iterations = len(self.iterations) - 1
        self.channel_estimator = parts.estimator(channel_estimator, grants, self.sample_rate)
        self.mimo_detector = parts.detector(mimo_detector, grants)
        # Made now, so that what they refuse is refused now.
        for allocation in self._input.allocations():
            self._receiver(allocation, self.return_soft_buffer)

    @property
    def resource_grid(self) -> ResourceGrid:
        """The transmitter's."""
        return self._grants.rg

    @property
    def tb_sizes(self) -> tuple[int, ...]:
        """The bits in each user's transport block."""
        return self._grants.tb_sizes

    @property
    def soft_buffer_size(self) -> int:
        """The length of a soft buffer's last axis."""
        return buffers.length(self._grants.ulschs)

    def call(
        self,
        y: tf.Tensor,
        no: tf.Tensor | None = None,
        slot_number: tf.Tensor | None = None,
        rv: Any = 0,
        soft_buffer: tf.Tensor | None = None,
        *,
        n_rnti: tf.Tensor | None = None,
        n_id: tf.Tensor | None = None,
        dmrs_n_id: tf.Tensor | None = None,
        n_scid: tf.Tensor | None = None,
        h: tf.Tensor | None = None,
    ) -> Any:
        given = map(self._convert, (slot_number, n_rnti, n_id, dmrs_n_id, n_scid, unless_zero(rv)))
        return self._run(y, no, soft_buffer, h, *Identities.as_given(*given))

    def _checked_inputs(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        # Sionna's receiver takes the channel where ours takes the slot number.
        if len(args) == 3 and "h" not in kwargs and len(getattr(args[2], "shape", ())) == 7:
            kwargs, args = kwargs | {"h": args[2]}, args[:2]
        return super()._checked_inputs(args, kwargs)

    def _check(
        self, y: Any, no: Any, slot_number: Any, rv: Any, soft_buffer: Any, **keywords: Any
    ) -> None:
        self._input.check(y, no, slot_number is not None)
        h = keywords.pop("h", None)
        given = Identities(slot_number, rv=rv, **keywords)
        parts.check_call(self.channel_estimator, no, h, given.change_dmrs)
        if h is not None:
            parts.check_true_channel(h, y, self._grants, self.input_domain == "time")
        if self._has_sionnas_samples and slot_number is not None:
            checks.warn(
                "slot_number does not change the cyclic prefix, but Sionna's transmitter has a "
                "longer one in two slots of a frame. Send the samples with one "
                "ddlayers.PUSCHTransmitter and its slot_number, and make the receiver from that."
            )
        self._grants.check(given, y.shape[0])
        if soft_buffer is not None:
            shape = [y.shape[0], len(self.tb_sizes), self.soft_buffer_size]
            buffers.check_soft_buffer(soft_buffer, shape, self.tb_sizes)

    def _compute(
        self,
        y: tf.Tensor,
        no: tf.Tensor | None,
        buffer: tf.Tensor | None,
        h: tf.Tensor | None,
        *identities: Any,
    ) -> Any:
        given, is_valid = Identities(*identities).usable(self._grants.largest_identities)
        y = nan_unless(is_valid, y)
        if buffer is not None:
            y = nan_unless(tf.reduce_all(buffers.is_usable(buffer, self.tb_sizes), 1), y)
        elif self.return_soft_buffer or given.rv is not None:
            # A first transmission thus shares the compiled code of the later ones.
            new = tf.zeros([1, len(self.tb_sizes), self.soft_buffer_size], self.rdtype)
            buffer = for_each_example(new, y)
        allocations, y = self._input.allocations(y), self._input.shared_grid(y)
        h = h if h is None or self.input_domain == "time" else self._input.shared_grid(h)
        found = [self._receive(own, y, no, buffer, h, given) for own in allocations]
        users = [own.users for own in allocations]

        def joined(name: str) -> tf.Tensor:
            values = [own[name] for own in found]
            if name == "no":
                return sum(values) / len(values)
            if name in ("interference", "noise_covariance"):
                return mean_on_prbs(allocations, values)
            return in_user_order(values, users, axis=3 if name in ("h", "err_var") else 1)

        outputs: list[Any] = [joined("bits")]
        if self.return_tb_crc_status:
            outputs.append(joined("crc_holds"))
        if self.return_details:
            # Keras would sort the keys of a plain dictionary.
            outputs.append(OrderedDict((name, joined(name)) for name in self._details))
        if self.return_soft_buffer:
            outputs.append(joined("soft_buffer"))
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    def _receive(
        self,
        allocation: Allocation,
        y: tf.Tensor,
        no: tf.Tensor | None,
        buffer: tf.Tensor | None,
        h: tf.Tensor | None,
        given: Identities,
    ) -> dict[str, tf.Tensor]:
        """The results of the users who share one allocation."""
        given, rv = given.of_users(allocation.users), None
        grid, pilots, delay = allocation.read(y, given)
        if buffer is not None:
            length = buffers.length(allocation.grants.ulschs)
            buffer = tf.gather(buffer, allocation.users, axis=1)[..., :length]
            rv = given.versions(buffer)
        channel = detector = None
        if h is not None:
            channel = parts.true_channel(h, allocation, delay)
        elif self.channel_estimator is not None:
            channel = parts.estimated_channel(self.channel_estimator, allocation, grid, no)
        if self.mimo_detector is not None:
            detector = functools.partial(parts.detected, self.mimo_detector, self._grants)
        coding = Coding(allocation.scrambling(given, y), rv, buffer)
        found = self._receiver(allocation, buffer is not None)(
            Received(grid, no, pilots, coding, channel),
            stacked_weights(self.iterations, self.rdtype),
            self.return_details,
            detector,
            self.jit_compile,
            self.supports_jit,
        )
        if self.return_details:
            if channel is not None and (h is not None or not self.num_iterations):
                found["h"], found["err_var"] = channel
            responses = allocation.on_shared_grid(found["h"], found["err_var"], delay)
            found["h"], found["err_var"] = responses
        return found

    def _receiver(self, allocation: Allocation, has_harq: bool) -> SharedReceiver:
        settings = TurboSettings(
            lags=allocation.lags,
            window_lag=allocation.window_lag,
            max_doppler=self.max_doppler,
            spreading=allocation.spreading,
            ulschs=tuple(allocation.grants.ulschs),
            has_harq=has_harq,
            has_perfect_csi=self.channel_estimator == parts.PERFECT,
        )
        # Held here too, so that the cache cannot drop what this layer has compiled.
        if (key := (allocation, has_harq)) not in self._functions:
            frame = allocation.frame
            self._functions[key] = shared_receiver(Shape(settings, frame.signature(), frame))
        return self._functions[key]

    def _encode(self, name: str) -> Any:
        if name == "pusch_transmitter":
            return self._grants.to_config()
        if name == "iterations":
            return list(map(keras.saving.serialize_keras_object, self.iterations))
        if name in ("channel_estimator", "mimo_detector"):
            parts.require_storable(name, getattr(self, name))
        return super()._encode(name)

    @classmethod
    def _decode(cls, name: str, value: Any) -> Any:
        if name == "pusch_transmitter":
            return Grants.from_config(value)
        if name == "iterations":
            return [Layer._decode(name, each) for each in value]
        return super()._decode(name, value)

    @classmethod
    def _migrate(cls, config: dict[str, Any], version: int) -> dict[str, Any]:
        if "iterations" in config:
            return config
        # Frozen, so that a model still trains just what its stored optimiser has a state for.
        frozen = {"precision": config["precision"], "trainable": False}
        count = 1 + config["num_iterations"]
        return config | {"iterations": [TurboIteration(**frozen) for _ in range(count)]}
