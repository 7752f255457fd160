r"""The noise, the delay profile, the offsets and the Doppler, from the first pilots alone.

Each pilot symbol is fitted twice: first as a constant channel of any profile, in turn with each
user's frequency offset; then with its slope, under the prior

.. math::
    \mathrm E |c_{p,i}|^2 = \epsilon^p\, P_i

for term :math:`p` of a component of the learnt power :math:`P_i`. Fitting all terms at once would
let the slopes take a share of a constant channel wherever the pilots are few. Symbols that
resolve the channel only together, as with a cover code in time, are fitted as one long symbol.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.loops import repeat, when
from ..kernels.numerics import double, inner, pad_to, scale, where_example
from ..kernels.streams import (
    by_stream,
    fold_symbols,
    for_each_example,
    into_batch,
    mean_by_user,
    sum_by_user,
    unfold_symbols,
)
from .cfo_estimate import LONGEST_LAG, IgnoredOffset, OffsetEstimate
from .cfo_evidence import COHERENT_ANGLE, GLANCE, Slope, Turn, glance_back
from .channel_fit import ChannelFitter, Fit, SoftSymbols, value_only
from .delay_profile import DelayProfile, draw_weights, rotate
from .doppler_estimate import Centre, DopplerEstimate, Sighting
from .kalman import Belief, identity, per_antenna
from .start_pilots import StartPilots

#: Channel steps in each fit, and rotations of the profile's axes after it. More cost only time.
FIT_STEPS, ALIGNMENT_STEPS = 5, 16
#: The prior power of each term over the last one's: generous, so that no Doppler is hidden.
TERM_DECAY = 0.1
#: Pilots come in bursts, so each counts as this many symbols in the delay profile.
SYMBOL_WEIGHT = 0.5


class Acquired(NamedTuple):
    """What the pilots have shown."""

    profile: DelayProfile
    #: ``[batch * stream, term, part, antenna, group, component]``, on the profile's axes.
    measured: tf.Tensor
    #: ``[batch * stream, antenna, group]``: its variance.
    variance: tf.Tensor
    #: ``[batch, antenna, group]``: the noise in the residuals.
    noise: tf.Tensor
    slope: Slope
    #: ``[batch * stream]``: the offset under which ``measured`` was fitted.
    inner_offset: tf.Tensor
    offset: OffsetEstimate


class _Fitting(NamedTuple):
    fit: Fit
    noise: tf.Tensor
    slope: Slope
    offset: tf.Tensor


class Acquisition:
    """``received`` is ``[batch, antenna, group, member * subcarrier]``."""

    def __init__(
        self, fitter: ChannelFitter, received: tf.Tensor, pilots: StartPilots, expects_offset: bool
    ) -> None:
        self._offset_type = OffsetEstimate if expects_offset else IgnoredOffset
        self.pilots, (self.num_groups, num_members) = pilots, pilots.symbols.shape
        dtype, self.num_streams = received.dtype.real_dtype, fitter.num_streams

        def known(table: np.ndarray, dtype: tf.DType = dtype) -> tf.Tensor:
            return for_each_example(tf.constant(table * 1.0, dtype), received)

        self._slope = tf.concat([fitter.shapes[1:2]] * num_members, 1)
        if num_members > 1:
            is_read = np.repeat(pilots.is_member, fitter.fft_size, 1)
            fitter = fitter.joining(known(pilots.centres))
            fitter = fitter.reading(known(is_read & fitter.basis.occupied))
        self.fitter, self._clear = fitter, known(pilots.clear)
        self._offset_noise = known(pilots.offset_noise)
        self._shows_offset = known(pilots.shows_offset.ravel())[:, None]
        self.received = scale(fitter.occupied, fold_symbols(received))
        self.sent = SoftSymbols.known(into_batch(known(pilots.values, received.dtype)))
        self._fits_slope = known(pilots.resolves_slope.ravel())
        #: ``[batch * stream, group]``.
        self.sounds, self.resolves_slope = (
            known(x.T) for x in (pilots.sounds, pilots.resolves_slope)
        )

    def run(self, least_noise: tf.Tensor) -> tuple[Acquired, DopplerEstimate]:
        """``least_noise`` is ``[batch, antenna]``."""

        def refine(index: tf.Tensor, last: Acquired) -> Acquired:
            return self._learn_offset(self._learn_profile(self._fit(last, least_noise, index > 0)))

        basis, noise = (
            self.fitter.basis,
            tf.zeros_like(least_noise)[..., None] + np.zeros(self.num_groups),
        )
        zero = self.fitter.shared(noise)
        measured = zero[:, None, None, ..., None] + np.zeros((2, 2, 1, 1, basis.rank))
        none = zero[:, 0, 0]
        profile, slope = DelayProfile.empty(none, basis.first_axes), Slope(*[none] * 4)
        offset = self._offset_type.empty(none)
        acquired = repeat(refine, Acquired(profile, measured, zero, noise, slope, none, offset), 2)
        return acquired, self._learn_doppler(acquired)

    def _for_each_group(self, x: tf.Tensor, num_streams: int) -> tf.Tensor:
        # Within a loop, XLA cannot differentiate tf.repeat.
        copies = tf.stack([by_stream(x, num_streams)] * self.num_groups, 1)
        return tf.reshape(copies, [-1, *x.shape[1:]])

    def _tuned(self, offset: tf.Tensor) -> ChannelFitter:
        return self.fitter.under(self._for_each_group(offset, self.num_streams))

    def _unexplained(self, offset: tf.Tensor, fit: Fit, num_terms: int) -> Fit:
        """``fit`` with what its first terms leave of the signal, under these offsets."""
        channel = self._tuned(offset).channel(fit.responses).leading(num_terms)
        return fit._replace(residual=self.received - channel.apply(self.sent.mean))

    def _in_the_clear(
        self, fitter: ChannelFitter, residual: tf.Tensor
    ) -> tuple[ChannelFitter, tf.Tensor]:
        """Both without the subcarriers that carry data."""
        if not self.pilots.is_mixed:
            return fitter, residual
        fitter, residual = fitter.centred(residual)
        return fitter.reading(self._clear), scale(self._clear[:, None], residual)

    def _fit(self, last: Acquired, least_noise: tf.Tensor, with_slopes: tf.Tensor) -> Acquired:
        """Fit each group on its own. The offsets move only while there are no slopes."""
        fitter, sent, count, profile = self.fitter, self.sent, self.fitter.num_terms, last.profile
        axes, power = (
            self._for_each_group(x, self.num_streams) for x in (profile.axes, profile.power)
        )
        least = self._for_each_group(least_noise, 1)
        power = double(power)[:, None, None, None] + per_antenna(
            double(tf.zeros_like(fitter.shared(least)))
        )
        decay = (TERM_DECAY * double(with_slopes)) ** np.arange(count)[:, None, None, None]
        mean = tf.zeros_like(power) + np.zeros((count, 2, 1, 1))
        prior, _ = value_only(Belief(mean, identity(count) * decay * power), self._fits_slope)

        def follow_slope(state: _Fitting) -> _Fitting:
            slope = self._measure_slope(self._tuned(state.offset), state.fit, state.offset, least)
            offset = state.offset + slope.step
            return _Fitting(self._unexplained(offset, state.fit, 1), state.noise, slope, offset)

        def improve(_: tf.Tensor, state: _Fitting) -> _Fitting:
            reader, residual = self._in_the_clear(self._tuned(state.offset), state.fit.residual)
            fit = state.fit._replace(residual=residual)
            noise = tf.maximum(reader.residual_noise(fit, sent), least)
            fit = reader.step(fit, prior, axes, sent, noise)
            noise = reader.residual_noise(fit, sent)
            if self.pilots.is_mixed:
                fit = self._unexplained(state.offset, fit, count)
            return when(~with_slopes, follow_slope, state._replace(fit=fit, noise=noise))

        nothing = fitter.shared(tf.zeros_like(self.received))[:, :, None]
        nothing += tf.zeros([count, 1], nothing.dtype)
        start = _Fitting(
            fitter.start(prior, nothing, self.received),
            least,
            last.slope,
            last.offset.verdict().certain,
        )
        fit, noise, slope, offset = repeat(improve, start, FIT_STEPS)
        measured, variance = fit.extrinsic(prior)
        return Acquired(
            profile,
            unfold_symbols(
                pad_to(measured[:, :2], 2, axis=1), self.num_groups, self.num_streams, 4
            ),
            unfold_symbols(variance, self.num_groups, self.num_streams),
            unfold_symbols(noise, self.num_groups),
            slope,
            offset,
            last.offset,
        )

    def _measure_slope(
        self, fitter: ChannelFitter, fit: Fit, offset: tf.Tensor, least_noise: tf.Tensor
    ) -> Slope:
        """``fit`` was made under ``offset``, and holds the residual on all subcarriers."""

        def total(x: tf.Tensor) -> tf.Tensor:
            groups = unfold_symbols(x, self.num_groups, self.num_streams)
            return sum_by_user(tf.reduce_sum(groups, [1, 2]), fitter.num_layers)

        sloped = fitter.channel(fit.responses)._replace(shapes=self._slope).project(fit.residual)
        signal = fit.responses[:, :, 0] * self.sent.mean[:, None]
        noise = tf.maximum(inner(fit.residual, fit.residual) / fitter.num_occupied, least_noise)
        seen = (
            signal,
            sloped[:, :, 0],
            fitter.shared(self._offset_noise * noise),
            self._shows_offset,
        )
        return Slope.measure(offset, *seen, total)

    def _learn_profile(self, acquired: Acquired) -> Acquired:
        """Make the profile anew from the measurements, and take those to its axes."""
        old, values, paths = acquired.profile, acquired.measured[:, 0], self.fitter.basis.paths
        num_draws, zero = values.shape[2] * values.shape[3], tf.zeros_like(old.count)
        noise = self.fitter.shared(acquired.noise)
        variance, noise, sounds = (
            tf.reshape(x, [-1, num_draws])
            for x in (acquired.variance, noise, self.sounds[:, None] + tf.zeros_like(noise))
        )
        draws = tf.reshape(values, [-1, 2, num_draws, values.shape[-1]])
        weight = SYMBOL_WEIGHT * tf.reduce_sum(self.sounds, 1)
        profile = old._replace(count=zero).add(draws, variance, draw_weights(noise, sounds), weight)
        profile = repeat(lambda _, last: last.align(paths, zero), profile, ALIGNMENT_STEPS)
        measured = rotate(acquired.measured, profile.rotation_from(old))
        return acquired._replace(profile=profile, measured=measured)

    def _learn_offset(self, acquired: Acquired) -> Acquired:
        """Each group is compared with the one before it, and the first with itself for nothing."""
        groups, lags = np.arange(self.num_groups), np.maximum(self.pilots.elapsed, 1)
        earlier = np.maximum(groups - 1, 0)
        turns = self._turns(acquired, acquired.measured[:, 0], earlier)
        is_seen = self.sounds * tf.gather(self.sounds, earlier, axis=1) * (groups > 0)
        # Among a burst's many turns, one may look steady by chance and outvote the slopes.
        in_burst = (lags < LONGEST_LAG) & (groups > 0)
        is_hidden = self._is_fast(acquired) * in_burst if in_burst.any() else 0.0
        offset = self._offset_type.from_pilots(acquired.slope, turns, lags, is_seen, is_hidden)
        return acquired._replace(offset=offset)

    def _turns(self, acquired: Acquired, values: tf.Tensor, groups: np.ndarray) -> Turn:
        """From the ``values`` of these ``groups`` to each group's; ``[batch * stream, group]``."""
        count, streams = self.num_groups, self.num_streams

        def sighting(values: tf.Tensor, groups: np.ndarray) -> Sighting:
            parts = tf.unstack(tf.gather(values, groups, axis=3), axis=1)
            value = tf.stack([fold_symbols(part, streams) for part in parts], 1)
            variance = fold_symbols(tf.gather(acquired.variance, groups, axis=2), streams)
            return Sighting(value, variance, tf.zeros_like(variance[:, 0]))

        power = self._for_each_group(acquired.profile.power, streams)
        shares = self.fitter.shared(draw_weights(fold_symbols(acquired.noise)))
        sightings = (sighting(values, groups), sighting(acquired.measured[:, 0], np.arange(count)))
        turns = Turn.between(*sightings, power, shares, self.fitter.num_layers)
        return Turn(*(unfold_symbols(x, count, streams, 1) for x in turns))

    def _is_fast(self, acquired: Acquired) -> tf.Tensor:
        """``[batch * stream, 1]``: 1 if the slopes show a Doppler that hides the turns, or 0."""
        glances = glance_back(acquired.measured, acquired.inner_offset, 1.0)
        squared = self._turns(acquired, glances, np.arange(self.num_groups)).squared_spread(GLANCE)
        excess = tf.reduce_sum(self.sounds * self.resolves_slope * (squared - COHERENT_ANGLE**2), 1)
        # Fitted under an offset that the slopes do not have, even a still channel would seem fast.
        can_tell = abs(acquired.inner_offset - acquired.slope.offset) < COHERENT_ANGLE
        is_fast = can_tell & (mean_by_user(excess, self.fitter.num_layers) > 0)
        return tf.cast(is_fast, excess.dtype)[:, None]

    def _learn_doppler(self, acquired: Acquired) -> DopplerEstimate:
        centre = Centre(1.0, acquired.offset.verdict().apart, acquired.inner_offset)

        def add(index: tf.Tensor, doppler: DopplerEstimate) -> DopplerEstimate:
            variance, noise, sounds, resolves_slope = (
                tf.gather(x, index, axis=-1)
                for x in (acquired.variance, acquired.noise, self.sounds, self.resolves_slope)
            )
            doppler = doppler.advance(tf.gather(self.pilots.elapsed, index))
            measured, shares = tf.gather(acquired.measured, index, axis=4), draw_weights(noise)
            seen = (variance, acquired.profile.power, self.fitter.shared(shares), resolves_slope)
            return where_example(sounds > 0, doppler.add(measured, *seen, centre), doppler)

        return repeat(add, DopplerEstimate.empty(acquired.measured[:, 0, :, :, 0]), self.num_groups)
