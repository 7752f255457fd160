"""Ways to predict one symbol's block taps from those of the symbols seen so far.

Taps are ``[batch, antenna, block, tap]``, and their error is ``[batch, antenna]``: the variance
that it adds on one subcarrier.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import tensorflow as tf

from ..kernels.loops import repeat
from ..kernels.numerics import scale
from .bem import RidgeFit, ridge_weight


class Forecast(Protocol):
    """The state is a nest of tensors of fixed shapes."""

    def empty(self) -> Any:
        """The state before any symbol."""

    def add(self, state: Any, symbol: tf.Tensor, taps: tf.Tensor, error: tf.Tensor) -> Any:
        """The state with one more symbol's estimate."""

    def predict(self, state: Any, symbol: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """A symbol's taps and their error."""


def add_all(forecast: Forecast, symbols: np.ndarray, taps: tf.Tensor, error: tf.Tensor) -> Any:
    """The state after ``symbols``, whose estimates lie along axis 2."""

    def step(index: tf.Tensor, state: Any) -> Any:
        estimate = (tf.gather(x, index, axis=2) for x in (taps, error))
        return forecast.add(state, tf.gather(symbols, index), *estimate)

    return repeat(step, forecast.empty(), len(symbols))


class RidgeForecast:
    """The regularised basis expansion model. ``power`` is the channel's, ``[batch, antenna]``."""

    def __init__(
        self,
        seen_phi: tf.Tensor,
        wanted_phi: tf.Tensor,
        power: tf.Tensor,
        num_taps: int,
        model_error: float,
        regularization: tf.Tensor,
    ) -> None:
        self.seen_phi, self.wanted_phi, self.power = seen_phi, wanted_phi, power
        self.num_taps, self.model_error, self.regularization = num_taps, model_error, regularization

    def empty(self) -> RidgeFit:
        batch_size = self.power.shape[0] or tf.shape(self.power)[0]
        # Each antenna has its own ridge, and so its own fit.
        num_fits = batch_size * self.power.shape[1]
        return RidgeFit.empty(num_fits, self.seen_phi.shape[-1], self.num_taps)

    def add(
        self, state: RidgeFit, symbol: tf.Tensor, taps: tf.Tensor, error: tf.Tensor
    ) -> RidgeFit:
        weight = ridge_weight(self.power, error, self.model_error, self.regularization)
        taps, weight = tf.reshape(taps, [-1, *taps.shape[2:]]), tf.reshape(weight, [-1])
        return state.add(tf.gather(self.seen_phi, symbol), taps, weight)

    def predict(self, state: RidgeFit, symbol: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        taps, error = state.predict(tf.gather(self.wanted_phi, symbol))
        taps = tf.reshape(taps, [-1, self.power.shape[1], *taps.shape[1:]])
        relative = tf.reshape(tf.reduce_mean(error, 1), [-1, self.power.shape[1]])
        dtype = tf.complex64 if self.power.dtype == tf.float32 else tf.complex128
        return tf.cast(taps, dtype), tf.cast(relative, self.power.dtype) * self.power


Record = tuple[tf.Tensor, tf.Tensor, tf.Tensor]


class RecordForecast:
    """Keeps every estimate, and predicts by a function of them.

    The record holds taps and errors with the symbols on axis 2, zero where unseen, and the mask
    ``[symbol]`` of those seen. ``like`` has the shape and dtype of one symbol's taps.
    """

    def __init__(
        self,
        predict: Callable[[Record, tf.Tensor], tuple[tf.Tensor, tf.Tensor]],
        like: tf.Tensor,
        num_symbols: int,
    ) -> None:
        self._predict, self.like, self.num_symbols = predict, like, num_symbols

    def empty(self) -> Record:
        taps = tf.repeat(tf.zeros_like(self.like)[:, :, None], self.num_symbols, 2)
        errors = tf.math.real(taps[..., 0, 0])
        return taps, errors, tf.zeros(self.num_symbols, errors.dtype)

    def add(self, state: Record, symbol: tf.Tensor, taps: tf.Tensor, error: tf.Tensor) -> Record:
        here = tf.one_hot(symbol, self.num_symbols, dtype=error.dtype)
        new = (scale(here[:, None, None], taps[:, :, None]), here * error[:, :, None], here)
        return tf.nest.map_structure(tf.add, state, new)

    def predict(self, state: Record, symbol: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return self._predict(state, symbol)


def weighted_record(weights: np.ndarray) -> Callable[[Record, tf.Tensor], tuple[tf.Tensor, ...]]:
    """Prediction by fixed ``weights [symbol, block, seen symbol, seen block]``."""

    def predict(record: Record, symbol: tf.Tensor) -> tuple[tf.Tensor, ...]:
        taps, errors, _ = record
        own = tf.gather(tf.constant(weights, tf.complex128), symbol)
        predicted = tf.einsum("nsm,basml->banl", own, tf.cast(taps, own.dtype))
        gains = tf.constant((abs(weights) ** 2).sum(-1).mean(1), errors.dtype)
        return tf.cast(predicted, taps.dtype), tf.reduce_sum(tf.gather(gains, symbol) * errors, -1)

    return predict
