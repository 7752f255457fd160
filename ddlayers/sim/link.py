"""An uplink from bits to bits, for Sionna's ``sim_ber`` and ``PlotBER``."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator, ResourceGrid
from sionna.phy.utils import ebnodb2no, hard_decisions

from .. import checks
from ..checks import arguments
from ..coding.ldpc import make_decoder
from ..grid.frame import Frame
from ..layers.doubly_selective_channel import DoublySelectiveChannel
from ..layers.spreader import Spreader
from ..layers.srs_resource_grid_mapper import SRSResourceGridMapper
from ..nr.srs_config import SRSConfig
from ..nr.srs_grid import SRSResourceGrid
from ..nr.srs_users import spread_users
from .channels import SINC_MARGIN, Fading, doppler_from_speed, propagate, user_cfos, with_cfos
from .names import CHANNELS, LAYER_COUNTS, RECEIVERS
from .receivers import Detected, LinkFacts, Receiver, make_receiver

#: The most information bits of a 5G LDPC codeword at rates from 1/3, and below.
MAX_INFO_BITS, MAX_INFO_BITS_LOW_RATE = 8448, 3824


class Frames(NamedTuple):
    """A batch of frames, as :meth:`Link.transmit` returns it."""

    #: ``[batch, block, bit]``: a block is a codeword, or without a code one stream's part of a
    #: data symbol. The blocks of one stream follow those of the last.
    bits: tf.Tensor
    #: ``[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]``.
    y: tf.Tensor
    #: The noise variance.
    no: tf.Tensor
    #: The true block taps.
    h: tf.Tensor


class Link:
    """Bits, QAM, grid, Sionna's OFDM modulator, a 3GPP channel, its demodulator and a receiver.

    ``link(batch_size, ebno_db)`` returns the bits sent and the bits decided, as ``sim_ber``
    expects. SNR is ``1 / no``: one stream's mean received power on a subcarrier over the noise
    there, at each antenna. Eb/N0 is Sionna's ``ebnodb2no`` with the grid; see :meth:`ebno_db`.

    Parameters
    ----------
    receiver
        ``"ls_lmmse"`` (Sionna's), ``"fd"``, ``"bem"``, ``"sequential"`` (the paper's three),
        ``"tracking"``, ``"tracking_blind"``, ``"tracking_decoded"`` or ``"perfect_csi"``.
    speed_kmh
        Of every user. Receivers are given its highest Doppler.
    rg
        The grid, whose transmitters are the users. ``None`` is the paper's frame.
    num_users, num_layers
        For the paper's frame, where each user gets a comb. Users fade independently, and send each
        layer from an antenna of its own.
    channel
        ``"TDL-A"`` to ``"TDL-E"``, or ``"CDL-A"`` to ``"CDL-E"`` with omnidirectional antennas
        in a row, half a wavelength apart. ``"HST-1"`` is the :class:`HighSpeedTrain` in a tunnel,
        anywhere on its track; ``"HST-2"`` has a second mast, twice ``delay_spread`` later.
    delay_spread, carrier_frequency
        In seconds and Hz.
    frequency_offset
        The CFO in Hz, for all users or for each. Only ``"perfect_csi"`` is given it.
    whole_sample_delays
        Round delays down to whole samples, as the paper does. ``False`` gives Sionna's sinc
        taps, which need 12 or 13 more samples of cyclic prefix.
    num_rx_ant
        Receive antennas.
    num_bits_per_symbol
        2, 4, 6 or 8.
    code_rate
        Of Sionna's 5G LDPC code, with one codeword a symbol, or the fewest that fit. ``None``
        sends uncoded bits.
    spreading
        ``"dft"`` for DFT-s-OFDM or ``"dd"`` for OTFS; see :class:`Spreader`. Linear receivers end
        in a :class:`Despreader`, and ``"bem"`` and ``"sequential"`` are refused.
    receiver_options
        Keyword arguments for the layer of ``receiver``, such as ``{"num_iterations": 2}``.
    precision
        ``"single"``, ``"double"``, or ``None`` for Sionna's setting. Sionna's OFDM modulator and
        demodulator always compute in that setting.
    """

    def __init__(
        self,
        receiver: str = "tracking",
        speed_kmh: float = 360.0,
        *,
        rg: ResourceGrid | None = None,
        num_users: int | None = None,
        num_layers: int | None = None,
        channel: str = "TDL-C",
        delay_spread: float = 300e-9,
        carrier_frequency: float = 4.9e9,
        frequency_offset: float | Sequence[float] = 0.0,
        whole_sample_delays: bool = True,
        num_rx_ant: int = 1,
        num_bits_per_symbol: int = 2,
        code_rate: float | None = None,
        spreading: str | None = None,
        receiver_options: dict[str, Any] | None = None,
        precision: str | None = None,
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name != "self"}
        self.rg = _grid(rg, num_users, num_layers, precision)
        self._frame = frame = Frame(self.rg)
        frame.require_data()
        self._grid_mapper = SRSResourceGridMapper(self.rg, precision=precision)
        self.precision = precision = self._grid_mapper.precision
        self.receiver, self.spreading, self._spreader = receiver, spreading, None
        if spreading is not None:
            self._spreader = Spreader(self.rg, spreading, precision=precision)
        self.num_bits_per_symbol = arguments.bits_per_symbol(num_bits_per_symbol)
        #: In Hz.
        self.max_doppler = doppler_from_speed(speed_kmh, carrier_frequency)
        if channel not in CHANNELS:
            raise ValueError(f"channel={channel!r} is unknown. Use one of: {', '.join(CHANNELS)}.")
        self._cfos = user_cfos(frequency_offset, frame)
        fading = Fading(channel, delay_spread, carrier_frequency, speed_kmh, num_rx_ant)
        model = fading.model(frame.stream_shape[1], precision)
        longest = fading.longest_delay(model, frame)
        self.l_min, self.l_max = -SINC_MARGIN, math.ceil(longest) + SINC_MARGIN
        if checks.flag("whole_sample_delays", whole_sample_delays):
            self.l_min, self.l_max = 0, math.floor(longest + 1e-4)
        #: The :class:`DoublySelectiveChannel`.
        self.channel = DoublySelectiveChannel(
            model,
            self.rg,
            self.l_min,
            self.l_max,
            return_channel=True,
            whole_sample_delays=whole_sample_delays,
            precision=precision,
        )
        #: Bits that a frame's data carry, over all streams.
        self.num_coded_bits = int(frame.data.sum()) * self.num_bits_per_symbol
        # Symbols with pilots between their data hold no whole block, so a stream's frame is cut up.
        block_size = (
            int(frame.data[:, 0].sum()) if len(frame.multiplexed_symbols) else len(frame.bins)
        )
        #: Sionna's ``LDPC5GEncoder``, or ``None``.
        self.encoder = self._decoder = None
        self._block_length = self._info_length = block_size * self.num_bits_per_symbol
        if code_rate is not None:
            self.encoder = _encoder(code_rate, block_size, self.num_bits_per_symbol, precision)
            decoder = make_decoder(self.encoder, precision=precision)
            self._decoder = tf.function(decoder, jit_compile=True)
            self._block_length, self._info_length = self.encoder.n, self.encoder.k
        # Given one length a symbol, the demodulator emits no extra symbol for a long tail.
        self._modulator = OFDMModulator(frame.prefixes, precision=precision)
        self._demodulator = OFDMDemodulator(frame.fft_size, self.l_min, frame.prefixes, precision)
        self._source = BinarySource(precision=precision)
        self._mapper = Mapper("qam", self.num_bits_per_symbol, precision=precision)
        self._receivers: dict[str, Receiver] = {}
        self._receiver(receiver, receiver_options)

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled functions cannot be pickled, so the link is made anew.
        made: dict[str, Any] = self._arguments | {"rg": self.rg, "precision": self.precision}
        return functools.partial(type(self), **made), (), {"receiver": self.receiver}

    def _receiver(self, name: str, options: dict[str, Any] | None = None) -> Receiver:
        if name not in RECEIVERS:
            raise ValueError(f"receiver={name!r} is unknown. Use one of: {', '.join(RECEIVERS)}.")
        if name not in self._receivers:
            facts = LinkFacts(*(getattr(self, field) for field in LinkFacts._fields))
            with tf.init_scope():
                self._receivers[name] = make_receiver(name, facts, options or {})
        return self._receivers[name]

    def _noise(self, ebno_db: Any) -> tf.Tensor:
        rate = self._info_length / self._block_length
        return ebnodb2no(ebno_db, self.num_bits_per_symbol, rate, self.rg, self.precision)

    def ebno_db(self, snr_db: Any) -> Any:
        r"""The Eb/N0 in dB that gives this SNR, for a number or an array.

        .. math::
            E_b / N_0 = \mathrm{SNR} \cdot \frac{1 + \mathrm{CP} / \mathrm{FFT}}{m\, r}
            \cdot \frac{\text{all symbols}}{\text{data symbols}}

        with :math:`m` bits a symbol at code rate :math:`r`. Like Sionna, it charges a pilot symbol
        the energy of a data symbol, and shares a user's energy among its layers.
        """
        return np.asarray(snr_db, float) + 10 * math.log10(float(self._noise(0.0)))

    def transmit(self, batch_size: int, snr_db: float) -> Frames:
        """Draw a batch of frames from ``sionna.phy.config``'s generator."""
        rdtype = self._grid_mapper.rdtype
        return self._transmit(batch_size, 10 ** (-tf.cast(snr_db, rdtype) / 10))

    def _transmit(self, batch_size: Any, no: tf.Tensor) -> Frames:
        frame = self._frame
        if not tf.is_tensor(batch_size):
            batch_size = checks.integer("batch_size", batch_size, 1, 2**20)
        num_blocks = self.num_coded_bits // self._block_length
        bits = self._source([batch_size, num_blocks, self._info_length])
        coded = bits if self.encoder is None else self.encoder(bits)
        symbols = self._mapper(tf.reshape(coded, [-1, 1, 1, self.num_coded_bits]))
        symbols = tf.reshape(symbols, [-1, *frame.stream_shape, int(frame.data[:, 0].sum())])
        if self._spreader is not None:
            symbols = self._spreader(symbols)
        sent = self._modulator(self._grid_mapper(symbols))
        received, h = propagate(self.channel, sent, no, frame, self._cfos)
        h = with_cfos(h, frame, self._cfos)
        shape = [-1, *received.shape[1:3], frame.num_symbols, frame.fft_size]
        return Frames(bits, tf.reshape(self._demodulator(received), shape), no, h)

    def _detect(self, frames: Frames, receiver: str | None) -> Detected:
        detected = self._receiver(receiver or self.receiver)(frames.y, frames.no, frames.h)
        shape = [-1, self.num_coded_bits // self._block_length, self._block_length]
        return detected._replace(llr=tf.reshape(detected.llr, shape))

    def _outcome(self, frames: Frames, receiver: str) -> tuple[tf.Tensor, tf.Tensor | None]:
        """For a sweep: the bits decided, and the lost flags if the receiver has any."""
        llr, lost = self._detect(frames, receiver)
        return self._decide(llr), lost

    def _decide(self, llr: tf.Tensor) -> tf.Tensor:
        # A NaN would pass for a decided 0, and so for a BER of one half.
        llr = tf.debugging.check_numerics(llr, "The receiver's LLRs")
        bits = hard_decisions(llr) if self._decoder is None else self._decoder(llr)
        # XLA drops that check and cannot raise, so there no bit of the batch is left standing.
        return tf.where(
            tf.reduce_all(tf.math.is_finite(llr)), bits, tf.constant(np.nan, bits.dtype)
        )

    def llr(self, frames: Frames, receiver: str | None = None) -> tf.Tensor:
        """A receiver's LLRs, ``[batch, block, coded bit]``. ``None`` is the link's own receiver."""
        return self._detect(frames, receiver).llr

    def receive(self, frames: Frames, receiver: str | None = None) -> tf.Tensor:
        """The bits that a receiver decides on, shaped like ``frames.bits``.

        LLRs that are not finite raise an error. Under XLA they turn the whole batch into NaN.
        """
        return self._decide(self.llr(frames, receiver))

    def __call__(self, batch_size: int, ebno_db: float) -> tuple[tf.Tensor, tf.Tensor]:
        frames = self._transmit(batch_size, self._noise(ebno_db))
        return frames.bits, self.receive(frames)


def _grid(rg: Any, num_users: Any, num_layers: Any, precision: str | None) -> ResourceGrid:
    if rg is None:
        users = checks.integer(
            "num_users", 1 if num_users is None else num_users, 1, checks.MAX_STREAMS
        )
        ports = checks.choice("num_layers", 1 if num_layers is None else num_layers, LAYER_COUNTS)
        return SRSResourceGrid(srs=spread_users(SRSConfig(), users, ports), precision=precision)
    own = Frame(rg).stream_shape
    if num_users not in (None, own[0]) or num_layers not in (None, own[1]):
        raise ValueError(
            f"num_users={num_users} and num_layers={num_layers} contradict the grid, which has "
            f"{own[0]} and {own[1]}. Leave them out when you pass rg."
        )
    return rg


def _encoder(rate: Any, num_subcarriers: int, num_bits: int, precision: str) -> LDPC5GEncoder:
    rate = checks.number("code_rate", rate)
    if not 0.2 <= rate <= 0.94:
        raise ValueError(
            f"code_rate={rate} is outside Sionna's 5G LDPC. Pass 0.2 to 0.94, or None."
        )
    most = MAX_INFO_BITS if rate >= 1 / 3 else MAX_INFO_BITS_LOW_RATE
    counts = (c for c in range(1, num_subcarriers + 1) if num_subcarriers % c == 0)
    lengths = (num_subcarriers // count * num_bits for count in counts)
    n = next(n for n in lengths if math.ceil(rate * n) <= most)
    return LDPC5GEncoder(math.ceil(rate * n), n, num_bits, precision=precision)
