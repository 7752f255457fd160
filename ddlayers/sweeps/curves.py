"""Error-rate curves as PNG files. No screen is needed, and pyplot's state is left alone."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..sim.names import PUSCH_RECEIVERS, RECEIVERS
from .results import SweepResults, rate_label, rates_of

AXIS_LABELS = {"snr_db": "SNR (dB)", "speed_kmh": "Speed (km/h)"}
_MARKERS = "xsv^oDP*"
_PANELS_IN_A_ROW = 3


def receiver_style(name: str) -> dict[str, Any]:
    """A receiver looks the same in every figure."""
    labels = RECEIVERS if name in RECEIVERS else PUSCH_RECEIVERS
    # Our best receiver has the same colour on both kinds of link.
    index = list(RECEIVERS).index("tracking") if name == "pusch" else list(labels).index(name)
    style = {"label": labels[name], "color": f"C{index}", "marker": _MARKERS[index % 8]}
    is_reference = name in ("perfect_csi", "ideal")
    return style | ({"color": "black", "linestyle": "--"} if is_reference else {})


def draw_rate(ax: Axes, rows: Sequence[dict[str, Any]], x: str, rate: str, **style: Any) -> None:
    """One curve with its intervals. A point with no errors has no place on the axis."""
    columns = (x, rate, f"{rate}_low", f"{rate}_high")
    at, value, low, high = np.array(sorted([row[name] for name in columns] for row in rows)).T
    value = np.where(value > 0, value, np.nan)
    ax.plot(at, value, markersize=6, fillstyle="none", **style)
    ax.vlines(at[value > 0], low[value > 0], high[value > 0], style["color"], alpha=0.5)


def finish_rate_axes(ax: Axes, x: str, rate: str) -> None:
    """Labels, and a logarithmic axis that reaches the points but not the longest interval."""
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    lowest = np.nanmin(values) if np.isfinite(values).any() else 1e-3
    ax.set(ylim=(min(lowest / 3, 0.05), 1.2), xlabel=AXIS_LABELS[x], ylabel=rate_label(rate))
    ax.set_yscale("log")
    ax.grid(True, alpha=0.3)


def to_png(figure: Figure, title: str) -> bytes:
    """The figure under a title, with one legend for all its axes."""
    entries = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    shown = {str(label): line for label, line in entries.items() if str(label)[0] != "_"}
    columns = 2 if figure.get_figwidth() < 9 else 3
    figure.legend(shown.values(), shown, loc="outside lower center", ncols=columns, frameon=False)
    figure.suptitle(title, fontsize="medium")
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=120)
    return content.getvalue()


def sweep_plot(results: SweepResults) -> bytes:
    """A panel for each speed, or at a single SNR one against speed; with a code, BLER too.

    With HARQ, the panels show the throughput and the residual BLER.
    """
    settings = results.settings
    x, fixed, values, unit = "snr_db", "speed_kmh", settings["speeds_kmh"], "km/h"
    if len(settings["snrs_db"]) == 1 < len(values):
        x, fixed, values, unit = "speed_kmh", "snr_db", settings["snrs_db"], "dB"
    rates = rates_of(settings) if settings["harq"] is None else ("throughput", "residual_bler")
    panels = [(value, rate) for value in sorted(values) for rate in rates]
    width = min(len(panels), 2 if len(rates) > 1 else _PANELS_IN_A_ROW)
    height = math.ceil(len(panels) / width)
    figure = Figure(figsize=(3 + 4 * width, 1.6 + 3.6 * height), layout="constrained")
    for index, (value, rate) in enumerate(panels, 1):
        ax = figure.add_subplot(height, width, index, title=f"{value:g} {unit}")
        for name in settings["receivers"]:
            rows = [r for r in results.rows if (r["receiver"], r[fixed]) == (name, value)]
            if rate == "throughput":
                points = sorted((row[x], row[rate]) for row in rows)
                ax.plot(*np.transpose(points), fillstyle="none", **receiver_style(name))
            else:
                draw_rate(ax, rows, x, rate, **receiver_style(name))
            # Keeps the points with no errors within the axis, so that their absence shows.
            ax.update_datalim([(row[x], 1) for row in rows])
        if rate == "throughput":
            ax.set(ylim=(0, 1.05), xlabel=AXIS_LABELS[x], ylabel="Share of the peak throughput")
            ax.grid(True, alpha=0.3)
        else:
            finish_rate_axes(ax, x, rate)
    return to_png(
        figure,
        f"{_describe(settings)}, {settings['frames']} frames a point\n"
        "Bars are 95% intervals; points with no errors are left out",
    )


def _describe(settings: dict[str, Any]) -> str:
    parts, code_rate = [settings["channel"]], settings["code_rate"]
    if settings["num_users"] * settings["num_layers"] > 1:
        parts += [f"users: {settings['num_users']}", f"layers: {settings['num_layers']}"]
    if settings["mcs"] is not None:
        parts += [f"PUSCH with MCS {settings['mcs']} of table {settings['mcs_table']}"]
        if settings["neighbours_db"]:
            parts += [f"neighbours at {'/'.join(f'{db:g}' for db in settings['neighbours_db'])} dB"]
        return ", ".join(
            parts + [f"up to {settings['harq']} transmissions"] * bool(settings["harq"])
        )
    code = f"LDPC rate {code_rate:.3g}" if code_rate else "uncoded"
    return ", ".join([*parts, f"{2 ** settings['num_bits_per_symbol']}-QAM", code])
