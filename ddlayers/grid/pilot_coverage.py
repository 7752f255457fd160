"""Whether a grid's pilots resolve its streams' channels over a range of lags."""

import hashlib
import math
from collections.abc import Iterator

import numpy as np

from .frame import Frame

#: The widest stretch of the band without pilots, in subcarriers, that a receiver bridges.
MAX_UNSOUNDED = 72
#: The most symbols whose pilots are combined as if the channel were constant.
LONGEST_GROUP = 14
#: A combination of taps counts as observed from this share of the strongest one's energy.
WELL_SEEN = 0.3
#: The least share of its energy that any mix of the streams' channels must keep at the receiver.
LEAST_SEPARATION = 0.05
#: Sionna's ``l_min`` for every channel: room for the tails of sinc taps.
USUAL_FIRST_LAG = -6
#: The taps that the pilots could resolve, over those that are fitted. Near 1, no residual is left
#: for estimating the noise.
OVERSAMPLING = 1.5


def tap_grams(pilots: np.ndarray, num_taps: int) -> np.ndarray:
    """``[stream, stream, tap, tap]``, of the delayed ``pilots [symbol, stream, subcarrier]``."""
    correlations = np.fft.ifft(np.einsum("nsk,ntk->stk", pilots.conj(), pilots))
    return correlations[..., np.subtract.outer(*[np.arange(num_taps)] * 2)]


class PilotCoverage:
    """The pilots on data-free resource elements, checked against the number of taps."""

    def __init__(self, frame: Frame, l_min: int, l_max: int) -> None:
        frame.require_fixed_pilots()
        self._frame, self.num_taps = frame, l_max - l_min + 1
        self._lags = f"l_min={l_min} and l_max={l_max} span {self.num_taps} taps"
        #: ``[pilot symbol, subcarrier]``: the data-free elements, and then the pilots on them.
        self.data_free = frame.occupied & ~frame.data[frame.pilot_symbols].any(1)
        self.pilots = frame.pilots * self.data_free[:, None]
        for stream in np.flatnonzero(~self.pilots.any((0, 2))):
            tx, layer = frame.users[stream], np.sum(frame.users[:stream] == frame.users[stream])
            raise ValueError(
                f"Stream {layer} of transmitter {tx} has no pilots that are clear of other "
                "streams' data, so its channel cannot be estimated. Give it pilots, and mask "
                "those elements for every stream: on a PUSCH, by a DMRS symbol that all share."
            )
        self._faults: dict[bytes, str | None] = {}

    def unsounded(self, frequencies: np.ndarray, stream: int = 0) -> int:
        """The widest stretch of a stream's band between these rising subcarriers."""
        band = self._frame.frequencies[self._frame.bands[stream]]
        return int(np.diff(np.r_[band.min() - 1, frequencies, band.max() + 1]).max()) - 1

    def fault(self, rows: list[int]) -> str | None:
        """Why these pilot symbols, taken together, do not resolve the streams that they sound."""
        pilots = self.pilots[rows]
        streams, key = np.flatnonzero(pilots.any((0, 2))), hashlib.sha256(pilots.tobytes()).digest()
        if key not in self._faults:
            faults = (self._gap_in(pilots[:, stream].any(0), stream) for stream in streams.tolist())
            gap = next(filter(None, faults), None)
            self._faults[key] = gap or self._overlap_in(pilots[:, streams])
        return self._faults[key]

    def coverage(self, row: int) -> float:
        """The share of the channel's dimensions that one pilot symbol observes."""
        if not self.pilots[row].any() or self.fault([row]) is None:
            return 1.0
        pilots = self.pilots[row][self.pilots[row].any(1)]
        pilots = pilots / np.linalg.norm(pilots, axis=1, keepdims=True)
        full = self._frame.occupied / np.linalg.norm(self._frame.occupied)
        # The Gram matrices' traces are equal, so the fewer its dimensions, the greater its norm.
        own, ideal = (
            np.sum(abs(tap_grams(x[None], self.num_taps)) ** 2) for x in (pilots, full[None])
        )
        return float(np.clip(len(pilots) * ideal / own, 1e-3, 0.9))

    def groups(self) -> Iterator[list[int]]:
        """The pilot symbols in order, in the smallest groups that resolve their streams."""
        symbols = self._frame.pilot_symbols
        rows: list[int] = []
        for row in np.flatnonzero(self.pilots.any((1, 2))).tolist():
            rows = [r for r in [*rows, row] if symbols[row] - symbols[r] < LONGEST_GROUP]
            tails = (rows[-length:] for length in range(1, len(rows) + 1))
            if group := next((tail for tail in tails if self.fault(tail) is None), None):
                yield group
                rows = []

    def unresolved(self) -> str | None:
        """Why some stream is in none of the groups, if one is."""
        rows = [row for group in self.groups() for row in group]
        missing = ~self.pilots[rows].any((0, 2))
        if not missing.any():
            return None
        return self.fault([np.flatnonzero(self.pilots[:, missing].any((1, 2)))[0]])

    def _gap_in(self, used: np.ndarray, stream: int) -> str | None:
        frame, width = self._frame, self._frame.bands[stream].sum()
        frequencies = np.sort(frame.frequencies[used])
        comb, unsounded = frame.comb_of(frequencies), self.unsounded(frequencies, stream)
        if self.num_taps > frame.fft_size // comb:
            return (
                f"{self._lags}, but pilots on a comb of {comb} resolve at most fft_size / comb = "
                f"{frame.fft_size // comb}. Use fewer lags, a denser comb or a larger FFT."
            )
        limit = max(min(MAX_UNSOUNDED, width // 3), 2 * comb)
        if unsounded > limit:
            return (
                f"A pilot symbol leaves {unsounded} adjacent subcarriers of {width} "
                f"unsounded, and the receiver bridges at most {limit}: the pilots must sound "
                "nearly the whole band. Use a wider SRS (c_srs, b_srs=0) without frequency "
                "hopping, or a narrower carrier."
            )
        return None

    def _is_outnumbered(self, pilots: np.ndarray) -> bool:
        """Whether unknowns outnumber the pilots. With clustered pilots, only this shows it."""
        used = np.asarray(pilots.any(0))
        spans = np.array([np.ptp(self._frame.frequencies[own]) + 1 for own in used])
        unknowns = (used @ used.T).sum(1) * self.num_taps * spans / self._frame.fft_size
        # A symbol that repeats another's mix of the streams tells nothing new.
        equations = np.linalg.matrix_rank(pilots.transpose(2, 0, 1), 1e-4 * abs(pilots).max())
        return bool(np.any(unknowns > used @ equations))

    def _overlap_in(self, pilots: np.ndarray) -> str | None:
        if (pilots != 0).sum(1).max() <= 1:
            return None
        grams, whiteners = tap_grams(pilots, self.num_taps), []
        for stream in range(len(grams)):
            energies, vectors = np.linalg.eigh(grams[stream, stream])
            seen = energies > WELL_SEEN * energies[-1]
            whiteners.append(vectors[:, seen] / np.sqrt(energies[seen]))
        joint = np.block(
            [
                [a.conj().T @ gram @ b for b, gram in zip(whiteners, row, strict=True)]
                for a, row in zip(whiteners, grams, strict=True)
            ]
        )
        if np.linalg.eigvalsh(joint)[0] > LEAST_SEPARATION and not self._is_outnumbered(pilots):
            return None
        return (
            f"{self._lags}, and at such delays the pilots cannot separate the {len(grams)} streams "
            "that share their subcarriers. Use fewer lags, cyclic shifts further apart, or "
            "different combs."
        )


def fitted_lags(
    frame: Frame, l_min: int, l_max: int | None, usual_last: int | None = None
) -> tuple[int, int]:
    """The lags to fit: by default to the prefix's end, or as many of those as the pilots resolve.

    The early lags hold only the tails of sinc taps, so they go first.
    """
    first, last = l_min, (usual_last or int(frame.prefixes.min()) + 1) if l_max is None else l_max

    def has_room() -> bool:
        num_taps = math.ceil(OVERSAMPLING * (last - first + 1))
        return PilotCoverage(frame, 0, num_taps - 1).unresolved() is None

    while last > first and not has_room():
        excess = max((last - first) // 16, 1)
        if first < -1:
            first = min(first + excess, -1)
        elif l_max is None and last > 1:
            last -= excess
        elif first < 0:
            first = 0
        else:
            break
    if fault := PilotCoverage(frame, first, last).unresolved():
        if l_max is None and frame.num_streams > 1:
            fault = (
                f"The pilots cannot tell the {frame.num_streams} layers apart at any delay. Give "
                "each its own pilots: on a PUSCH, ports of its own in dmrs.dmrs_port_set, on "
                "a DMRS symbol that all share."
            )
        raise ValueError(fault)
    return first, last
