"""The picture of a resource grid, with its comb visible."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

_DATA, _PILOT, _EMPTY, _GUARD, _DC = range(5)
_LEGEND = {
    _DATA: ("Data", "#7fa8d1"),
    _PILOT: ("SRS", "#c8401e"),
    _EMPTY: ("Empty", "#f7f1e1"),
    _GUARD: ("Guard", "#8c8c8c"),
    _DC: ("DC", "#1a1a1a"),
}
_CLOSE_UP_SUBCARRIERS = 24
_WIDEST_COMB = 8


def draw_grid(grid: Any, transmitter: int, stream: int, symbols_per_slot: int) -> Figure:
    """Draw one stream's whole grid, and the first pilots' slot element by element."""
    kinds = _element_kinds(grid, transmitter, stream)
    symbol, subcarrier = np.unravel_index(np.argmax(kinds == _PILOT), kinds.shape)
    left = int(symbol) // symbols_per_slot * symbols_per_slot
    bottom = max(0, int(subcarrier) - 4)
    close_up = kinds[left : left + symbols_per_slot, bottom : bottom + _CLOSE_UP_SUBCARRIERS]

    figure, (whole, detail) = plt.subplots(
        1, 2, figsize=(10, 4.8), width_ratios=(5, 2), layout="constrained"
    )
    _draw(whole, _filled_comb(kinds), 0, 0)
    if grid.dc_null:
        # One subcarrier of a wide grid is thinner than a pixel.
        whole.axhline(grid.dc_ind, color=_LEGEND[_DC][1], linewidth=0.8)
    sender = f"User {transmitter}, port" if grid.num_tx > 1 else "Port"
    whole.set_title(f"{sender} {stream}: sounded band")
    whole.add_patch(Rectangle((left - 0.5, bottom - 0.5), *close_up.shape, fill=False))
    _draw(detail, close_up, left, bottom)
    detail.set_title(f"Comb in slot {left // symbols_per_slot}")
    detail.set_xticks(left - 0.5 + np.arange(close_up.shape[0]), minor=True)
    detail.set_yticks(bottom - 0.5 + np.arange(close_up.shape[1]), minor=True)
    detail.tick_params(which="minor", length=0)
    detail.grid(which="minor", color="white", linewidth=0.5)
    handles = [
        Patch(facecolor=colour, edgecolor="grey", label=label)
        for kind, (label, colour) in _LEGEND.items()
        if (kinds == kind).any()
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _element_kinds(grid: Any, transmitter: int, stream: int) -> NDArray[np.uint8]:
    """What each resource element holds, ``[num_ofdm_symbols, fft_size]``."""
    mask = np.asarray(grid.pilot_pattern.mask[transmitter, stream], bool)
    pilots = np.asarray(grid.pilot_pattern.pilots[transmitter, stream])
    effective = np.full(mask.shape, _DATA, np.uint8)
    effective[mask] = np.where(pilots != 0, _PILOT, _EMPTY)
    kinds = np.full((grid.num_ofdm_symbols, grid.fft_size), _GUARD, np.uint8)
    kinds[:, grid.effective_subcarrier_ind] = effective
    if grid.dc_null:
        kinds[:, grid.dc_ind] = _DC
    return kinds


def _filled_comb(kinds: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Close the gaps between teeth: a comb finer than the pixels would draw as false stripes."""
    is_pilot = kinds == _PILOT
    above, below = np.zeros_like(is_pilot), np.zeros_like(is_pilot)
    for distance in range(1, _WIDEST_COMB):
        above[:, distance:] |= is_pilot[:, :-distance]
        below[:, :-distance] |= is_pilot[:, distance:]
    filled = kinds.copy()
    filled[above & below & (kinds == _EMPTY)] = _PILOT
    return filled


def _draw(axes: Any, kinds: NDArray[np.uint8], left: int, bottom: int) -> None:
    num_symbols, num_subcarriers = kinds.shape
    axes.imshow(
        kinds.T,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        interpolation_stage="data",
        cmap=ListedColormap([colour for _, colour in _LEGEND.values()]),
        vmin=-0.5,
        vmax=len(_LEGEND) - 0.5,
        extent=(left - 0.5, left + num_symbols - 0.5, bottom - 0.5, bottom + num_subcarriers - 0.5),
    )
    axes.set(xlabel="OFDM symbol", ylabel="Subcarrier")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
