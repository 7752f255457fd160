"""The slot number, identities and redundancy versions that a call may give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..checks import inputs
from .gold import gold_sequence


class Identities(NamedTuple):
    """Each is ``None`` for the configs' values, or a tensor ``[batch or 1, user or 1]``."""

    slot_number: Any = None
    n_rnti: Any = None
    n_id: Any = None
    dmrs_n_id: Any = None
    n_scid: Any = None
    rv: Any = None

    @classmethod
    def of_numbers(cls, *values: Any) -> "Identities":
        """A call's arguments as real tensors, which hold every valid value exactly."""

        def convert(name: str, value: Any) -> tf.Tensor:
            if not tf.is_tensor(value) and np.asarray(value).dtype.kind not in "iuf":
                raise TypeError(f"{name}={value!r} is not an integer. Pass one, or an array.")
            value = tf.convert_to_tensor(value)
            return value if value.dtype.is_complex else tf.cast(value, tf.float32)

        pairs = zip(cls._fields, values, strict=True)
        return cls(*(None if value is None else convert(name, value) for name, value in pairs))

    @classmethod
    def as_given(cls, slot_number: Any, *others: Any) -> "Identities":
        """From real tensors in the shapes that :meth:`check` admits."""

        def matrix(x: Any) -> Any:
            return None if x is None else x[(None,) * (2 - x.shape.rank)]

        return cls(
            None if slot_number is None else matrix(slot_number[..., None]), *map(matrix, others)
        )

    @property
    def change_scrambling(self) -> bool:
        """Whether any of those that seed the data's scrambling is given."""
        return self.n_rnti is not None or self.n_id is not None

    @property
    def change_dmrs(self) -> bool:
        """Whether any of those that seed the DMRS is given."""
        return any(x is not None for x in (self.slot_number, self.dmrs_n_id, self.n_scid))

    def check(self, largest: "Identities", batch_size: int | None, num_users: int) -> None:
        """Check a call's arguments, before :meth:`as_given` gives them two axes."""
        batch: tuple[str, int | None] = ("batch", batch_size)
        users: tuple[str, int | None] = ("num_tx", num_users)
        for name, value, high in zip(self._fields, self, largest, strict=True):
            layouts = [[batch]] if name == "slot_number" else [[users], [batch, users]]
            if value is not None:
                inputs.integer_input(name, value, high, layouts)

    def usable(self, largest: "Identities") -> tuple["Identities", tf.Tensor | None]:
        """Integers that are in range, and ``[batch or 1]``: whether the given ones were.

        XLA cannot raise an error, so the caller turns the other examples into NaN.
        """
        kept, is_valid = {}, None
        for name, value, high in zip(self._fields, self, largest, strict=True):
            if value is not None:
                fits = inputs.is_integer_up_to(value, high)
                kept[name] = tf.cast(tf.where(fits, value, tf.zeros_like(value)), tf.int64)
                fits = tf.reduce_all(fits, 1)
                is_valid = fits if is_valid is None else is_valid & fits
        return Identities(**kept), is_valid

    def of_users(self, users: list[int]) -> "Identities":
        """The values of some of the users."""
        return Identities(
            *(x if x is None or x.shape[1] == 1 else tf.gather(x, users, axis=1) for x in self)
        )

    def versions(self, like: tf.Tensor) -> tf.Tensor:
        """The redundancy versions, for ``like [batch, user, ...]``."""
        zero = tf.zeros_like(like[:, :, 0], tf.int32)
        return zero if self.rv is None else zero + tf.cast(self.rv, tf.int32)

    def scrambling(self, n_rnti: Sequence[int], n_id: Sequence[int], count: int) -> tf.Tensor:
        """``[batch or 1, user, count]``: TS 38.211 6.3.1.1, with the configs' seeds as defaults."""
        seed = given_or(self.n_rnti, n_rnti) * 2**15 + given_or(self.n_id, n_id)
        return gold_sequence(seed, count)


LARGEST_RV = 3
#: The largest values of those that do not depend on the DMRS.
LARGEST_IDENTITIES = Identities(n_rnti=2**16 - 1, n_id=1023, rv=LARGEST_RV)


def unless_zero(rv: Any) -> Any:
    """``None`` for a plain 0, which is known before a graph is traced."""
    return None if isinstance(rv, int) and rv == 0 else rv


def given_or(given: tf.Tensor | None, configured: Sequence[Any]) -> tf.Tensor:
    """``[batch or 1, user]``: an identity, or else each user's ``configured`` value."""
    own = tf.constant([configured], tf.int64)
    return own if given is None else given + 0 * own


def nan_unless(is_valid: tf.Tensor | None, x: tf.Tensor) -> tf.Tensor:
    """``x``, with NaN in the examples whose identities were not ``usable``."""
    if is_valid is None:
        return x
    is_valid = is_valid[(slice(None), *[None] * (x.shape.rank - 1))]
    return tf.where(is_valid, x, tf.constant(np.nan, x.dtype))
