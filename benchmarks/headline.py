"""The plot on the front page."""

from argparse import Namespace
from typing import Any
from unittest import mock

from matplotlib.figure import Figure

import ddlayers as dd
from ddlayers.sim.names import PUSCH_RECEIVERS
from ddlayers.sim.pusch_link import PUSCHLink
from ddlayers.sweeps.curves import draw_rate, finish_rate_axes, receiver_style

from .pusch import EqualSteps
from .report import run, save_figure

#: For each error rate: a title, and the sweep.
PANELS: dict[str, tuple[str, dict[str, Any]]] = {
    "bler": (
        "Standard PUSCH at 360 km/h\nMCS 14, four DMRS symbols, two antennas",
        {
            "receivers": list(PUSCH_RECEIVERS),
            "speeds_kmh": 360,
            "snrs_db": [3, 4.5, 6, 7.5, 9, 12],
            "mcs": 14,
            "dmrs_additional_position": 3,
            "num_rx_ant": 2,
        },
    ),
    "ber": (
        "No pilots after slot 2 of 4, at 500 km/h\nuncoded 4-QAM, one antenna",
        {
            "receivers": ["sequential", "tracking", "perfect_csi"],
            "speeds_kmh": 500,
            "snrs_db": [5, 10, 15, 20, 25, 30],
        },
    ),
}


@mock.patch.object(PUSCHLink, "num_decoder_steps", EqualSteps.num_decoder_steps)
def headline(options: Namespace) -> None:
    """Two sweeps, drawn side by side as headline.png"""
    figure = Figure((10, 4.4), layout="constrained")
    for ax, (rate, (title, settings)) in zip(figure.subplots(1, 2), PANELS.items(), strict=True):
        folder = options.out / f"headline_{rate}"
        rows = dd.sweep(folder, frames=options.frames, seed=options.seed, **settings).rows
        for name in settings["receivers"]:
            own = [row for row in rows if row["receiver"] == name]
            draw_rate(ax, own, "snr_db", rate, **receiver_style(name))
        finish_rate_axes(ax, "snr_db", rate)
        ax.set_title(title, fontsize="medium")
        ax.legend(loc="lower left", fontsize="small")
    save_figure(figure, "headline.png", options)


if __name__ == "__main__":
    run(__doc__, [headline], frames=64)
