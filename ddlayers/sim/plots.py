"""Pictures of delay-Doppler grids, taps and errors, on Matplotlib axes."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from sionna.phy.ofdm import ResourceGrid

from .. import checks
from ..grid.frame import Frame
from ..grid.timing import Timing

_PARTS: dict[str, tuple[Any, str]] = {
    "real": (np.real, "Real part"),
    "imag": (np.imag, "Imaginary part"),
    "abs": (np.abs, "Magnitude"),
}
_TAP_ID, _PILOTS_ID = "ddlayers-tap-", "ddlayers-pilots"


def plot_dd_grid(
    grid: Any, ax: Axes | None = None, *, dynamic_range_db: float = 40.0, colorbar: bool = True
) -> Axes:
    """Draw the power of one delay-Doppler grid, in dB below its peak.

    Parameters
    ----------
    grid : [num_blocks, delay], complex
        One symbol from :class:`DDTransform`; leading axes of size 1 are dropped. Its upper Doppler
        bins are drawn as the negative ones that they are.
    ax
        ``None`` makes a new figure.
    dynamic_range_db
        How far below the peak the colours reach.
    colorbar
        Whether to add one.
    """
    values = np.asarray(grid)
    if values.ndim < 2 or not values.size or values.size != np.prod(values.shape[-2:]):
        raise ValueError(
            f"grid has shape {list(values.shape)}, which is not one [num_blocks, delay] grid. "
            "Pick an example and a symbol, such as grid[0, 0, 0, 10]."
        )
    depth = checks.number("dynamic_range_db", dynamic_range_db)
    power = np.abs(values.reshape(values.shape[-2:])).astype(float) ** 2
    power_db = 10 * np.log10(np.maximum(power / (power.max() or 1), 10 ** (-depth / 10)))
    num_bins, num_delays = power.shape
    lowest = -(num_bins // 2) - 0.5
    ax = _axes(ax)
    image = ax.imshow(
        np.fft.fftshift(power_db, 0),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, num_delays - 0.5, lowest, lowest + num_bins),
        vmin=-depth,
        vmax=0,
    )
    ax.set(xlabel="Delay bin", ylabel="Doppler bin")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label="Power over the peak (dB)")
    return ax


def plot_taps(
    h: Any,
    rg: ResourceGrid,
    ax: Axes | None = None,
    *,
    symbols: Sequence[int] | None = None,
    taps: int | Sequence[int] | None = None,
    part: str = "real",
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw block taps against time, where symbol ``n`` lasts from ``n`` to ``n + 1``.

    Call it again with the same axes to overlay true, estimated and predicted taps.

    Parameters
    ----------
    h : [..., symbols, num_blocks, l_tot], complex
        Block taps. The first example and antenna are drawn: index ``h`` for another.
    rg
        The grid. Its pilot symbols are shaded.
    ax
        ``None`` makes a new figure.
    symbols
        The symbols that ``h`` holds, such as an estimator's ``pilot_symbols``. They are drawn as
        dots. ``None`` means every symbol, drawn as a line.
    taps
        Indices on the last axis. ``None`` takes those already on ``ax``, or else the strongest.
    part
        ``"real"``, ``"imag"`` or ``"abs"``.
    label
        For the legend.
    **style
        For Matplotlib's ``plot``, such as ``color`` or ``linestyle``.
    """
    timing, values = Timing(rg), np.asarray(h)
    if part not in _PARTS:
        raise ValueError(f"part={part!r} is unknown. Use one of: {', '.join(_PARTS)}.")
    last = timing.num_symbols - 1
    listed = range(last + 1) if symbols is None else symbols
    rows = [checks.integer("symbols entry", symbol, 0, last) for symbol in listed]
    if values.ndim < 3 or not values.size or values.shape[-3] != len(rows):
        raise ValueError(
            f"h has shape {list(values.shape)}, but must end in [symbols={len(rows)}, num_blocks, "
            "l_tot]. For estimates on the pilots, pass symbols=estimator.pilot_symbols."
        )
    values = values.reshape(-1, *values.shape[-3:])[0]
    if taps is None:
        strongest = int(np.argmax(np.sum(np.abs(values) ** 2, (0, 1))))
        taps = _taps_drawn(ax) or [strongest]
    chosen = [checks.integer("tap", tap, 0, values.shape[-1] - 1) for tap in np.ravel(taps)]

    edges = np.r_[0, timing.starts + timing.fft_size]
    times = np.interp(timing.block_samples(values.shape[1])[rows], edges, np.arange(len(edges)))
    if symbols is not None:
        style.setdefault("marker", ".")
        style.setdefault("linestyle", style.pop("ls", "none"))
    take, ylabel = _PARTS[part]
    ax = _axes(ax)
    for tap in chosen:
        name = label if len(chosen) == 1 else f"{label}, tap {tap}" if label else f"Tap {tap}"
        curve = take(values[..., tap]).ravel()
        ax.plot(times.ravel(), curve, label=name, gid=f"{_TAP_ID}{tap}", **style)
    ax.set(xlabel="Time (OFDM symbols)", ylabel=ylabel, xlim=(0, timing.num_symbols))
    _finish(ax, rg, 0.0)
    return ax


def plot_ber_by_symbol(
    bits: Any,
    bits_hat: Any,
    rg: ResourceGrid,
    ax: Axes | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """Draw the BER of each data symbol over a batch, against its index from 0.

    The axis is logarithmic, so a symbol with no errors leaves a gap.

    Parameters
    ----------
    bits, bits_hat : [batch, ...]
        The bits sent and decided, 0 or 1, in the order of the grid and the same number on each
        data symbol.
    rg
        The grid. Its pilot symbols are shaded.
    ax
        ``None`` makes a new figure.
    label
        For the legend.
    **style
        For Matplotlib's ``plot``.
    """
    frame = Frame(rg)
    frame.require_data()
    sent, decided = np.asarray(bits), np.asarray(bits_hat)
    count = len(frame.data_symbols)
    if sent.shape != decided.shape or sent.ndim < 2 or not sent.size or sent[0].size % count:
        raise ValueError(
            f"bits has shape {list(sent.shape)} and bits_hat {list(decided.shape)}. Pass both as "
            f"[batch, ...], with the same number of bits on each of the {count} data symbols."
        )
    for name, values in (("bits", sent), ("bits_hat", decided)):
        if not np.isin(values, (0, 1)).all():
            raise ValueError(
                f"{name} holds values other than 0 and 1. Turn LLRs into bits with Sionna's "
                "hard_decisions."
            )
    measured = (sent != decided).reshape(len(sent), count, -1).mean((0, 2))
    ber = np.full(frame.num_symbols, np.nan)
    ber[frame.data_symbols] = np.where(measured > 0, measured, np.nan)
    ax = _axes(ax)
    style.setdefault("marker", ".")
    ax.plot(np.arange(frame.num_symbols), ber, label=label, **style)
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        # A logarithmic axis cannot scale itself to no points at all.
        ax.set_ylim(count / sent.size, 1, auto=True)
    ax.set(xlabel="OFDM symbol", ylabel="BER", yscale="log", xlim=(-0.5, frame.num_symbols - 0.5))
    _finish(ax, rg, -0.5)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        return plt.subplots(figsize=(8, 3.6), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax is a {type(ax).__name__}. Pass one Matplotlib Axes, or None.")
    return ax


def _taps_drawn(ax: Axes | None) -> list[int]:
    names = [line.get_gid() or "" for line in getattr(ax, "lines", ())]
    return sorted({int(n.removeprefix(_TAP_ID)) for n in names if n.startswith(_TAP_ID)})


def _finish(ax: Axes, rg: ResourceGrid, offset: float) -> None:
    """Shade the pilot symbols, once for each axes, and bring the legend up to date."""
    if not any(patch.get_gid() == _PILOTS_ID for patch in ax.patches):
        has_pilots = np.asarray(rg.pilot_pattern.mask).any((0, 1, 3))
        runs = np.flatnonzero(np.diff(np.r_[0, has_pilots, 0])).reshape(-1, 2) + offset
        for start, stop in runs:
            ax.axvspan(start, stop, color="0.9", linewidth=0, zorder=0, gid=_PILOTS_ID)
    ax.grid(True, alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
