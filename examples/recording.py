"""Decodes PUSCH slots that commercial handsets sent, from their resource grids and FAPI fields.

    python examples/recording.py aerial_ota.npz --record 2 --radio 51 --plot record.png

The manual's page on radio signals gives the file's format and its source.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sionna.phy import nr

import ddlayers as dd

#: The cell's settings, which a grant does not repeat.
SUBCARRIER_SPACING_KHZ, CARRIER_PRBS = 30, 273


def read(path, record, radio):
    """A record's FAPI fields, the base station's payload, and the carrier's grid as ``y``."""
    file = np.load(path)
    grant = json.loads(str(file["pusch"]))[record]
    grid = file[f"cell{radio}_slot{grant['grid']}"].astype(np.float32).view(np.complex64)[..., 0]
    # A slot may have been stored without its upper PRBs.
    grid = np.pad(grid, [(0, 0), (0, 0), (0, 12 * CARRIER_PRBS - grid.shape[-1])])
    return grant, np.unpackbits(file[f"payload{record}"]), grid[None, None]


def pusch_config(grant):
    """The handset's ``PUSCHConfig``, from the fields of a FAPI PUSCH PDU."""
    carrier = nr.CarrierConfig(
        subcarrier_spacing=SUBCARRIER_SPACING_KHZ,
        n_size_grid=CARRIER_PRBS,
        slot_number=grant["Slot"],
    )
    config = nr.PUSCHConfig(carrier, n_rnti=grant["rnti"], mapping_type="B")
    config.n_start_bwp, config.n_size_bwp = grant["rbStart"], grant["rbSize"]
    config.symbol_allocation = [grant["StartSymbolIndex"], grant["NrOfSymbols"]]
    config.num_layers = config.num_antenna_ports = grant["nrOfLayers"]
    # FAPI counts the MCS tables from 0, and gives the DMRS ports and symbols as bitmaps.
    config.tb.mcs_table, config.tb.mcs_index = grant["mcsTable"] + 1, grant["mcsIndex"]
    config.tb.n_id = grant["dataScramblingId"]
    dmrs = config.dmrs
    dmrs.n_id, dmrs.n_scid = grant["ulDmrsScramblingId"], grant["SCID"]
    dmrs.num_cdm_groups_without_data = grant["numDmrsCdmGrpsNoData"]
    dmrs.dmrs_port_set = [port for port in range(12) if grant["dmrsPorts"] >> port & 1]
    symbols = [symbol for symbol in range(14) if grant["ulDmrsSymbPos"] >> symbol & 1]
    dmrs.additional_position = len(symbols) - 1
    if config.dmrs_symbol_indices != symbols:
        raise ValueError(
            f"The grant has DMRS on the symbols {symbols}, which mapping type B with a single "
            "symbol does not give. Set this cell's mapping_type and dmrs.length above."
        )
    return config


def transmitter(*grants):
    """The transmitter of these users of one slot."""
    return dd.PUSCHTransmitter([pusch_config(grant) for grant in grants], standard_dmrs=True)


def plot(y, h, is_data):
    """The channel and the combined data of one layer, from ``[antenna, symbol, subcarrier]``."""
    figure = Figure((10, 4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    labels = [f"antenna {antenna}" for antenna in range(len(h))]
    gain = np.mean(abs(h) ** 2, 1)
    left.plot(10 * np.log10(gain.T / gain.mean()), label=labels)
    left.set(xlabel="Subcarrier of the allocation", ylabel="Gain over the mean, dB")
    left.set_title("Estimated channel")
    left.legend()
    symbols = (np.sum(h.conj() * y, 0) / np.sum(abs(h) ** 2, 0))[is_data]
    right.plot(symbols.real, symbols.imag, ".", markersize=60 / np.sqrt(len(symbols)))
    right.set(xlabel="In-phase", ylabel="Quadrature", xlim=(-1.4, 1.4), ylim=(-1.4, 1.4))
    right.set(title="After maximum-ratio combining", aspect=1)
    return figure


def main(arguments=None):
    """Decode one record, and compare with the payload of the live base station."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--record", type=int, default=0)
    parser.add_argument("--radio", type=int, default=51)
    parser.add_argument("--plot", type=Path, default=Path("record.png"))
    options = parser.parse_args(arguments)
    try:
        grant, payload, y = read(options.file, options.record, options.radio)
    except (OSError, LookupError, ValueError) as error:
        parser.error(
            f"cannot read record {options.record} of radio {options.radio} from {options.file}: "
            f"{error}. Name a file in the manual's format, and a record and a radio that it holds."
        )

    receiver = dd.PUSCHReceiver(transmitter(grant), return_tb_crc_status=True, return_details=True)
    bits, crc_holds, details = receiver(y, rv=grant["rvIndex"])
    bits = np.asarray(bits[0, 0], np.uint8)
    print(f"{len(bits)} bits, starting with {np.packbits(bits)[:8].tobytes().hex()}")
    print(f"CRC holds: {bool(crc_holds[0, 0])}; SNR: {details['user_snr_db'][0, 0]:.1f} dB")
    print(f"Equal to the base station's payload: {np.array_equal(bits, payload)}")

    h = details["h"].numpy()[0, 0, :, 0, 0]
    start = (0, grant["StartSymbolIndex"], 12 * grant["rbStart"])
    allocation = y[0, 0][tuple(map(slice, start, np.add(start, h.shape)))]
    is_data = np.asarray(receiver.resource_grid.pilot_pattern.mask)[0, 0] == 0
    plot(allocation, h, is_data).savefig(options.plot, dpi=110)


if __name__ == "__main__":
    main()
