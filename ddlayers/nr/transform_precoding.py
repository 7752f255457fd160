"""The standard's rules for a PUSCH with transform precoding, which is DFT-s-OFDM."""

from typing import Any

import numpy as np

from .. import checks

MAX_PUSCH_ID = 1007
#: The resource blocks that TS 38.211 6.3.1.4 allows.
SIZES = sorted(2**a * 3**b * 5**c for a in range(9) for b in range(6) for c in range(4))
#: What goes with transform precoding and is left out, by the names that a user would try.
LEFT_OUT = {"pi2bpsk": "pi/2-BPSK", "pi2_bpsk": "pi/2-BPSK", "ptrs": "The PT-RS"}


def refuse_left_out(options: dict[str, Any]) -> None:
    """``options`` are further arguments, or attributes that were added to a config."""
    for name, feature in LEFT_OUT.items():
        if options.get(name):
            raise ValueError(
                f"{name}={options[name]!r} cannot be honoured: {feature} is not implemented. "
                "Leave it out."
            )


def is_asked_for(configs: list[Any]) -> bool:
    """Whether the users have it. If so, their configs must keep to its rules."""
    flags = [config.transform_precoding for config in configs]
    if any(flags) != all(flags):
        raise ValueError(
            f"transform_precoding is {flags} for the users, but one transmitter sends one "
            "waveform. Give all users the same."
        )
    for config in configs:
        refuse_left_out(vars(config) | vars(config.tb))
        if config.transform_precoding:
            _check(config)
    return all(flags)


def _check(config: Any) -> None:
    dmrs, blocks = config.dmrs, config.num_resource_blocks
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
    if blocks not in SIZES:
        raise ValueError(
            f"{blocks} resource blocks are not allowed with transform_precoding, whose DFT has "
            "only the factors 2, 3 and 5 (TS 38.211 6.3.1.4). Set n_size_bwp to "
            f"{max(size for size in SIZES if size < blocks)}, say."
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
