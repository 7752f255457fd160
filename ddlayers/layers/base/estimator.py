"""What the two LS estimators share."""

import tensorflow as tf
from sionna.phy.ofdm import ResourceGrid

from ...checks import arguments
from ...grid.frame import Frame
from ...grid.layout import demodulator_ramp, noise_per_antenna, received_spectra, split_streams
from ...sequential.bem import UNSEEN
from ...sequential.pilots import PilotEstimator
from .layer import Layer


class LSEstimator(Layer):
    """From ``(y, no)`` to block taps on the pilot symbols."""

    _compile_eager_calls = True

    def _set_up(
        self,
        rg: ResourceGrid,
        l_min: int,
        l_max: int,
        num_blocks: int | None,
        read_guards: bool = False,
    ) -> None:
        self._frame = Frame(rg)
        self.rg = rg
        self.l_min, self.l_max = arguments.lags(l_min, l_max)
        self._read = self._frame.occupied | read_guards
        self._pilots = PilotEstimator(self._frame, self.l_min, self.l_max, num_blocks)
        self._ramp = demodulator_ramp(self._frame.fft_size, self.l_min)
        self._frame.warn_of_short_prefix(self.l_min, self.l_max)

    @property
    def pilot_symbols(self) -> list[int]:
        """The OFDM symbols that the estimates belong to."""
        return self._frame.pilot_symbols.tolist()

    def _spectra(self, y: tf.Tensor) -> tf.Tensor:
        return received_spectra(y, self._ramp, self._read)

    def _from_pilots(self, y: tf.Tensor, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        noise = noise_per_antenna(no, y)
        h = self._pilots.estimate(self._spectra(y), noise, self._read)
        is_silent = ~self._frame.pilots.any(2).T.reshape(*self._frame.stream_shape, -1, 1, 1)
        h, err_var = self._split(h, y), self._split(self._pilots.error(noise), y)
        return h, tf.where(is_silent, tf.constant(UNSEEN, no.dtype), err_var)

    def _split(self, x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
        return split_streams(x, y, self._frame.stream_shape)
