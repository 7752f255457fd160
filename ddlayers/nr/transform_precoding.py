"""The standard's rules for a PUSCH with transform precoding, which is DFT-s-OFDM."""

from typing import Any

import numpy as np
from sionna.phy import nr
from sionna.phy.nr.utils import decode_mcs_index

from .. import checks

MAX_PUSCH_ID = 1007
#: The numbers of PRBs that TS 38.211 6.3.1.4 allows.
SIZES = sorted(2**a * 3**b * 5**c for a in range(9) for b in range(6) for c in range(4))
#: For ``mcs_table``, the table of TS 38.214 that replaces it: 6.1.4.1-1 or -2.
MCS_TABLES = {1: 1, 3: 2}
#: Those tables reserve the indices above this one.
MAX_MCS_INDEX = 27
#: For four ports, Table 6.3.1.5-2 of TS 38.211 is Table -3 with the last port negated at these.
NEGATED_TPMIS = (12, 14, 17, 19, 20, 22, 25, 27)


class _TBConfig(nr.TBConfig):
    """Sionna's, with the MCS tables of transform precoding."""

    def _mcs(self) -> list[Any]:
        table = MCS_TABLES.get(self.mcs_table, self.mcs_table)
        found = decode_mcs_index(
            self.mcs_index, table, transform_precoding=self.mcs_table in MCS_TABLES
        )
        return [value.numpy() for value in found]

    @property
    def num_bits_per_symbol(self) -> Any:
        return self._mcs()[0]

    @property
    def target_coderate(self) -> Any:
        return self._mcs()[1]


class _PUSCHConfig(nr.PUSCHConfig):
    """Sionna's, with the codebook of transform precoding."""

    @property
    def precoding_matrix(self) -> np.ndarray | None:
        matrix = super().precoding_matrix
        if matrix is not None and self.tpmi in NEGATED_TPMIS:
            matrix[3] *= -1
        return matrix


def apply_rules(config: nr.PUSCHConfig) -> None:
    """Check a copy of a config with transform precoding, and give it that waveform's tables."""
    _check(config)
    config.__class__, config.tb.__class__ = _PUSCHConfig, _TBConfig


def _check(config: Any) -> None:
    dmrs, prbs = config.dmrs, config.num_resource_blocks
    for name, value, needed, section in [
        ("num_layers", config.num_layers, 1, "TS 38.211 6.3.1.4"),
        ("dmrs.config_type", dmrs.config_type, 1, "TS 38.211 6.4.1.1.3"),
        ("dmrs.num_cdm_groups_without_data", dmrs.num_cdm_groups_without_data, 2, "TS 38.212"),
    ]:
        if value != needed:
            raise ValueError(
                f"{name}={value} is not allowed with transform_precoding ({section}). Set it to "
                f"{needed}."
            )
    if config.tb.mcs_table in MCS_TABLES and config.tb.mcs_index > MAX_MCS_INDEX:
        raise ValueError(
            f"tb.mcs_index={config.tb.mcs_index} is reserved with transform_precoding (TS 38.214 "
            f"6.1.4.1). Set it to at most {MAX_MCS_INDEX}."
        )
    if prbs not in SIZES:
        raise ValueError(
            f"{prbs} resource blocks are not allowed with transform_precoding, whose DFT has "
            "only the factors 2, 3 and 5 (TS 38.211 6.3.1.4). Set n_size_bwp to "
            f"{max(size for size in SIZES if size < prbs)}, say."
        )


def identities(n_pusch_id: Any, configs: list[Any]) -> list[int]:
    """Each user's ``nPUSCH-Identity``."""
    if n_pusch_id is None:
        return [config.carrier.n_cell_id for config in configs]
    values = list(n_pusch_id) if np.ndim(n_pusch_id) else [n_pusch_id] * len(configs)
    if len(values) != len(configs):
        raise ValueError(
            f"n_pusch_id={n_pusch_id!r} has {len(values)} values, but there are {len(configs)} "
            "users. Pass one number for all of them, or one for each."
        )
    return [checks.integer("n_pusch_id", value, 0, MAX_PUSCH_ID) for value in values]
