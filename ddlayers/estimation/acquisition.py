r"""Initial estimates of the noise, power delay profile, CFOs and Doppler, from the first pilots.

Each pilot symbol is fitted twice. The first fit is block fading with a flat profile, and alternates
with estimating each user's CFO. The second adds the higher Legendre orders, under the prior

.. math::
    \mathrm E |c_{p,i}|^2 = \epsilon^p\, P_i

for order :math:`p` of a component with the learnt power :math:`P_i`. In a single fit with few
pilots, the higher orders would absorb part of a constant channel. Symbols that resolve the channel
only together, as with a cover code in time, are fitted as one group.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..kernels.loops import repeat, when
from ..kernels.numerics import double, inner, pad_to, scale, swap_axes, where_example
from ..kernels.streams import (
    by_stream,
    fold_symbols,
    for_each_example,
    into_batch,
    mean_by_user,
    over_batch,
    sum_by_user,
    unfold_symbols,
)
from .cfo_estimate import LONGEST_LAG, CFOEstimate, IgnoredCFO
from .cfo_evidence import (
    COHERENT_DOPPLER,
    DIFFERENCE_LAG,
    FirstOrderCFO,
    PhaseRotation,
    extrapolate_back,
)
from .channel_fit import ChannelFitter, Fit, SoftSymbols, zeroth_order_only
from .delay_profile import PowerDelayProfile, change_basis, weights_from_noise
from .doppler_estimate import Centre, ChannelSnapshot, DopplerEstimate
from .kalman import KalmanState, identity, per_antenna
from .pilot_values import PilotValues
from .start_pilots import StartPilots

#: EM steps in each fit, and subspace tracking steps after it. More bring no gain.
FIT_STEPS, SUBSPACE_STEPS = 5, 16
#: The prior power of each order over the one below. It is generous, so as to admit any Doppler.
LEGENDRE_DECAY = 0.1
#: Pilots come in correlated bursts, so each counts as this many symbols in the power delay profile.
SYMBOL_WEIGHT = 0.5


class Acquired(NamedTuple):
    """The estimates from the pilots."""

    profile: PowerDelayProfile
    #: ``[batch * stream, order, part, antenna, group, component]``, in the profile's basis.
    measured: tf.Tensor
    #: ``[batch * stream, antenna, group]``: its variance.
    variance: tf.Tensor
    #: ``[batch, antenna, group]``: the noise in the residuals.
    noise: tf.Tensor
    first_order: FirstOrderCFO
    #: ``[batch * stream]``: the CFO that was compensated when ``measured`` was fitted.
    intra_symbol_cfo: tf.Tensor
    cfo: CFOEstimate


class _Fitting(NamedTuple):
    fit: Fit
    noise: tf.Tensor
    first_order: FirstOrderCFO
    cfo: tf.Tensor


class Acquisition:
    """``received`` is ``[batch, antenna, group, member * subcarrier]``."""

    def __init__(
        self,
        fitter: ChannelFitter,
        received: tf.Tensor,
        pilots: StartPilots,
        sent: PilotValues,
        expects_cfo: bool,
    ) -> None:
        self._cfo_type = CFOEstimate if expects_cfo else IgnoredCFO
        self.pilots, (self.num_groups, num_members) = pilots, pilots.symbols.shape
        dtype, self.num_streams = received.dtype.real_dtype, fitter.num_streams

        def known(table: np.ndarray) -> tf.Tensor:
            return for_each_example(tf.constant(table * 1.0, dtype), received)

        def in_batch(x: tf.Tensor) -> tf.Tensor:
            return into_batch(into_batch(over_batch(x, received)))

        self._linear_shape = tf.concat([fitter.shapes[1:2]] * num_members, 1)
        if num_members > 1:
            is_read = np.repeat(pilots.is_member, fitter.fft_size, 1)
            fitter = fitter.joining(known(pilots.centres))
            fitter = fitter.reading(known(is_read & fitter.basis.occupied))
        self.fitter, self._data_free = fitter, known(pilots.data_free)
        self._cfo_noise = known(pilots.cfo_noise)
        self._shows_cfo = in_batch(pilots.shows_cfo(sent))[:, None]
        self.received = scale(fitter.occupied, fold_symbols(received))
        self.sent = SoftSymbols.known(in_batch(pilots.values(sent)))
        resolves = over_batch(pilots.resolves_first_order(sent), received)
        self._fits_first_order = in_batch(resolves)
        #: ``[batch * stream, group]``.
        self.has_pilots = known(pilots.has_pilots.T)
        self.resolves_first_order = into_batch(swap_axes(resolves, 1, 2))

    def run(self, least_noise: tf.Tensor) -> tuple[Acquired, DopplerEstimate]:
        """``least_noise`` is ``[batch, antenna]``."""

        def refine(index: tf.Tensor, last: Acquired) -> Acquired:
            return self._learn_cfo(self._learn_profile(self._fit(last, least_noise, index > 0)))

        basis = self.fitter.basis
        noise = tf.zeros_like(least_noise)[..., None] + np.zeros(self.num_groups)
        zero = self.fitter.shared(noise)
        measured = zero[:, None, None, ..., None] + np.zeros((2, 2, 1, 1, basis.rank))
        none = zero[:, 0, 0]
        nothing_yet = Acquired(
            profile=PowerDelayProfile.empty(none, basis.initial_kl_basis),
            measured=measured,
            variance=zero,
            noise=noise,
            first_order=FirstOrderCFO(*[none] * 4),
            intra_symbol_cfo=none,
            cfo=self._cfo_type.empty(none),
        )
        acquired = repeat(refine, nothing_yet, 2)
        return acquired, self._learn_doppler(acquired)

    def _for_each_group(self, x: tf.Tensor, num_streams: int) -> tf.Tensor:
        # Within a loop, XLA cannot differentiate tf.repeat.
        copies = tf.stack([by_stream(x, num_streams)] * self.num_groups, 1)
        return tf.reshape(copies, [-1, *x.shape[1:]])

    def _with_cfos(self, cfo: tf.Tensor) -> ChannelFitter:
        return self.fitter.with_cfos(self._for_each_group(cfo, self.num_streams))

    def _unexplained(self, cfo: tf.Tensor, fit: Fit, num_legendre: int) -> Fit:
        """``fit`` with the residual of its lowest orders, under these CFOs."""
        channel = self._with_cfos(cfo).channel(fit.responses).leading(num_legendre)
        return fit._replace(residual=self.received - channel.apply(self.sent.mean))

    def _on_data_free(
        self, fitter: ChannelFitter, residual: tf.Tensor
    ) -> tuple[ChannelFitter, tf.Tensor]:
        """The fitter and the residual, restricted to the data-free resource elements."""
        if not self.pilots.is_multiplexed:
            return fitter, residual
        fitter, residual = fitter.centred(residual)
        return fitter.reading(self._data_free), scale(self._data_free[:, None], residual)

    def _fit(self, last: Acquired, least_noise: tf.Tensor, with_first_order: tf.Tensor) -> Acquired:
        """Fit each group separately. The CFOs are updated only in the block-fading fit."""
        fitter, sent, profile = self.fitter, self.sent, last.profile
        count = fitter.num_legendre
        kl_basis, power = (
            self._for_each_group(x, self.num_streams) for x in (profile.kl_basis, profile.power)
        )
        least = self._for_each_group(least_noise, 1)
        power = double(power)[:, None, None, None] + per_antenna(
            double(tf.zeros_like(fitter.shared(least)))
        )
        decay = (LEGENDRE_DECAY * double(with_first_order)) ** np.arange(count)[:, None, None, None]
        mean = tf.zeros_like(power) + np.zeros((count, 2, 1, 1))
        prior, _ = zeroth_order_only(
            KalmanState(mean, identity(count) * decay * power), self._fits_first_order
        )

        def update_cfo(state: _Fitting) -> _Fitting:
            first_order = self._measure_first_order(
                self._with_cfos(state.cfo), state.fit, state.cfo, least
            )
            cfo = state.cfo + first_order.step
            return _Fitting(self._unexplained(cfo, state.fit, 1), state.noise, first_order, cfo)

        def improve(_: tf.Tensor, state: _Fitting) -> _Fitting:
            reader, residual = self._on_data_free(self._with_cfos(state.cfo), state.fit.residual)
            fit = state.fit._replace(residual=residual)
            noise = tf.maximum(reader.residual_noise(fit, sent), least)
            fit = reader.step(fit, prior, kl_basis, sent, noise)
            noise = reader.residual_noise(fit, sent)
            if self.pilots.is_multiplexed:
                fit = self._unexplained(state.cfo, fit, count)
            return when(~with_first_order, update_cfo, state._replace(fit=fit, noise=noise))

        nothing = fitter.shared(tf.zeros_like(self.received))[:, :, None]
        nothing += tf.zeros([count, 1], nothing.dtype)
        start = _Fitting(
            fitter.start(prior, nothing, self.received),
            least,
            last.first_order,
            last.cfo.hypothesis_test().certain,
        )
        fit, noise, first_order, cfo = repeat(improve, start, FIT_STEPS)
        measured, variance = fit.extrinsic(prior)
        return Acquired(
            profile,
            unfold_symbols(
                pad_to(measured[:, :2], 2, axis=1), self.num_groups, self.num_streams, 4
            ),
            unfold_symbols(variance, self.num_groups, self.num_streams),
            unfold_symbols(noise, self.num_groups),
            first_order,
            cfo,
            last.cfo,
        )

    def _measure_first_order(
        self, fitter: ChannelFitter, fit: Fit, cfo: tf.Tensor, least_noise: tf.Tensor
    ) -> FirstOrderCFO:
        """``fit`` was made under ``cfo``, and holds the residual on all subcarriers."""

        def total(x: tf.Tensor) -> tf.Tensor:
            groups = unfold_symbols(x, self.num_groups, self.num_streams)
            return sum_by_user(tf.reduce_sum(groups, [1, 2]), fitter.num_layers)

        first_order_signal = (
            fitter.channel(fit.responses)._replace(shapes=self._linear_shape).project(fit.residual)
        )
        signal = fit.responses[:, :, 0] * self.sent.mean[:, None]
        noise = tf.maximum(inner(fit.residual, fit.residual) / fitter.num_occupied, least_noise)
        seen = (
            signal,
            first_order_signal[:, :, 0],
            fitter.shared(self._cfo_noise * noise),
            self._shows_cfo,
        )
        return FirstOrderCFO.measure(cfo, *seen, total)

    def _learn_profile(self, acquired: Acquired) -> Acquired:
        """Estimate the power delay profile, and express the measurements in its basis."""
        old, values, paths = acquired.profile, acquired.measured[:, 0], self.fitter.basis.paths
        num_draws, zero = values.shape[2] * values.shape[3], tf.zeros_like(old.count)
        noise = self.fitter.shared(acquired.noise)
        variance, noise, has_pilots = (
            tf.reshape(x, [-1, num_draws])
            for x in (acquired.variance, noise, self.has_pilots[:, None] + tf.zeros_like(noise))
        )
        draws = tf.reshape(values, [-1, 2, num_draws, values.shape[-1]])
        weight = SYMBOL_WEIGHT * tf.reduce_sum(self.has_pilots, 1)
        profile = old._replace(count=zero).add(
            draws, variance, weights_from_noise(noise, has_pilots), weight
        )
        profile = repeat(lambda _, last: last.track_subspace(paths, zero), profile, SUBSPACE_STEPS)
        measured = change_basis(acquired.measured, profile.rotation_from(old))
        return acquired._replace(profile=profile, measured=measured)

    def _learn_cfo(self, acquired: Acquired) -> Acquired:
        """Estimate the CFO from the phase rotation between each group and the one before it."""
        groups, lags = np.arange(self.num_groups), np.maximum(self.pilots.elapsed, 1)
        earlier = np.maximum(groups - 1, 0)
        rotations = self._rotations(acquired, acquired.measured[:, 0], earlier)
        is_seen = self.has_pilots * tf.gather(self.has_pilots, earlier, axis=1) * (groups > 0)
        # At high Doppler, one rotation in a burst may look coherent by chance, and outweigh the
        # first-order coefficients.
        in_burst = (lags < LONGEST_LAG) & (groups > 0)
        is_hidden = self._is_fast(acquired) * in_burst if in_burst.any() else 0.0
        cfo = self._cfo_type.from_pilots(acquired.first_order, rotations, lags, is_seen, is_hidden)
        return acquired._replace(cfo=cfo)

    def _rotations(
        self, acquired: Acquired, values: tf.Tensor, groups: np.ndarray
    ) -> PhaseRotation:
        """From the ``values`` of these ``groups`` to each group's: ``[batch * stream, group]``."""
        count, streams = self.num_groups, self.num_streams

        def snapshot(values: tf.Tensor, groups: np.ndarray) -> ChannelSnapshot:
            parts = tf.unstack(tf.gather(values, groups, axis=3), axis=1)
            value = tf.stack([fold_symbols(part, streams) for part in parts], 1)
            variance = fold_symbols(tf.gather(acquired.variance, groups, axis=2), streams)
            return ChannelSnapshot(value, variance, tf.zeros_like(variance[:, 0]))

        power = self._for_each_group(acquired.profile.power, streams)
        antenna_weights = self.fitter.shared(weights_from_noise(fold_symbols(acquired.noise)))
        snapshots = (snapshot(values, groups), snapshot(acquired.measured[:, 0], np.arange(count)))
        rotations = PhaseRotation.between(
            *snapshots, power, antenna_weights, self.fitter.num_layers
        )
        return PhaseRotation(*(unfold_symbols(x, count, streams, 1) for x in rotations))

    def _is_fast(self, acquired: Acquired) -> tf.Tensor:
        """``[batch * stream, 1]``: 1 if the Doppler hides the CFO in the rotations, else 0."""
        extrapolated = extrapolate_back(acquired.measured, acquired.intra_symbol_cfo, 1.0)
        rotations = self._rotations(acquired, extrapolated, np.arange(self.num_groups))
        excess = rotations.squared_spread(DIFFERENCE_LAG) - COHERENT_DOPPLER**2
        excess = tf.reduce_sum(self.has_pilots * self.resolves_first_order * excess, 1)
        # Fitted under a wrong CFO, even a static channel would seem fast.
        can_tell = abs(acquired.intra_symbol_cfo - acquired.first_order.cfo) < COHERENT_DOPPLER
        is_fast = can_tell & (mean_by_user(excess, self.fitter.num_layers) > 0)
        return tf.cast(is_fast, excess.dtype)[:, None]

    def _learn_doppler(self, acquired: Acquired) -> DopplerEstimate:
        centre = Centre(1.0, acquired.cfo.hypothesis_test().separated, acquired.intra_symbol_cfo)

        def add(index: tf.Tensor, doppler: DopplerEstimate) -> DopplerEstimate:
            variance, noise, has_pilots, resolves_first_order = (
                tf.gather(x, index, axis=-1)
                for x in (
                    acquired.variance,
                    acquired.noise,
                    self.has_pilots,
                    self.resolves_first_order,
                )
            )
            doppler = doppler.advance(tf.gather(self.pilots.elapsed, index))
            measured, antenna_weights = (
                tf.gather(acquired.measured, index, axis=4),
                weights_from_noise(noise),
            )
            seen = (
                variance,
                acquired.profile.power,
                self.fitter.shared(antenna_weights),
                resolves_first_order,
            )
            return where_example(has_pilots > 0, doppler.add(measured, *seen, centre), doppler)

        return repeat(add, DopplerEstimate.empty(acquired.measured[:, 0, :, :, 0]), self.num_groups)
