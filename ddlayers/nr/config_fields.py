"""Finds the settings of Sionna's ``PUSCHConfig`` that a transmitter would ignore.

Sionna's transmitter sends every user with the first user's allocation and MCS. Its configs also
accept any attribute, and drop an unknown keyword. Users are *alike* if they agree in the fields of
:data:`SHARED`, and only then does Sionna's transmitter honour every config.
"""

import difflib
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sionna.phy.nr.config import Config

from .. import checks

#: The parts of a ``PUSCHConfig``, each with its argument in the constructor.
PARTS = {"carrier": "carrier_config", "dmrs": "pusch_dmrs_config", "tb": "tb_config"}
#: Features of the standard that no config sets, by the names that a user would try.
NOT_IMPLEMENTED = {
    **dict.fromkeys(("pi2bpsk", "pi2_bpsk"), "pi/2-BPSK is not implemented. Leave it out."),
    **dict.fromkeys(("rv", "rv_index"), "it changes from slot to slot. Pass rv in the call."),
    "ptrs": "the PT-RS is not implemented. Leave it out.",
}
_DMRS_LAYOUT = ("config_type", "type_a_position", "additional_position", "length")


def first_common_prb(config: Any) -> int:
    """The allocation's first PRB, counted from common resource block 0."""
    is_whole_carrier = config.n_size_bwp is None and config.n_start_bwp == 0
    return int(config.carrier.n_start_grid if is_whole_carrier else config.n_start_bwp)


#: What users who are alike share, each with the fields that decide it.
SHARED: list[tuple[Callable[[Any], Any], tuple[str, ...]]] = [
    *(
        (operator.attrgetter(name), (name,))
        for name in (
            *("carrier.subcarrier_spacing", "carrier.cyclic_prefix", "transform_precoding"),
            *("num_layers", "num_antenna_ports", "precoding"),
        )
    ),
    (first_common_prb, ("n_start_bwp", "n_size_bwp", "carrier.n_start_grid")),
    (lambda c: c.num_resource_blocks, ("n_size_bwp", "carrier.n_size_grid")),
    (lambda c: list(c.symbol_allocation), ("symbol_allocation",)),
    (lambda c: (c.tb.num_bits_per_symbol, c.tb.target_coderate), ("tb.mcs_index", "tb.mcs_table")),
    (
        lambda c: c.num_res_per_prb,
        ("mapping_type", *(f"dmrs.{n}" for n in (*_DMRS_LAYOUT, "num_cdm_groups_without_data"))),
    ),
]


def _record_dropped_keywords() -> None:
    """Let Sionna's configs remember the keywords that they drop, which leave no other trace."""
    construct = Config.__init__

    @functools.wraps(construct)
    def recording(self: Any, **kwargs: Any) -> None:
        construct(self, **kwargs)
        # PUSCHConfig takes `tb=` and its like, and then overwrites them with defaults.
        self._dropped_keywords = {
            k: v for k, v in kwargs.items() if k in PARTS or k not in dir(self)
        }

    Config.__init__ = recording


_record_dropped_keywords()


def _parts(config: Any) -> dict[str, Any]:
    return {"": config} | {f"{name}.": getattr(config, name) for name in PARTS}


def _unknown_settings(config: Any) -> dict[str, Any]:
    """Dropped keywords and added attributes, under names such as ``tb.rv``."""
    return {
        prefix + name: value
        for prefix, part in _parts(config).items()
        for name, value in (vars(part).get("_dropped_keywords", {}) | vars(part)).items()
        if not name.startswith("_")
    }


def _remedy_for_unknown(name: str, config: Any) -> str:
    if name in PARTS:
        return f"Pass it as {PARTS[name]}."
    fields = {
        field: prefix + field
        for prefix, part in _parts(config).items()
        for field in dir(type(part))
        if getattr(getattr(type(part), field), "fset", None)
    }
    close = difflib.get_close_matches(name.rpartition(".")[2], fields, 1)
    return f"Did you mean config.{fields[close[0]]}?" if close else "Leave it out."


def unimplemented(settings: dict[str, Any]) -> Iterator[str]:
    """A message for each of these settings that asks for a feature which is not implemented."""
    for name, value in settings.items():
        if (reason := NOT_IMPLEMENTED.get(name.rpartition(".")[2])) and value:
            yield f"{name}={value!r} cannot be honoured: {reason}"


def differences(configs: Sequence[Any]) -> Iterator[str]:
    """A clause for each way in which a user is not like the first."""
    for user, config in enumerate(configs[1:], 1):
        for shared, names in SHARED:
            values = {n: [operator.attrgetter(n)(c) for c in (config, configs[0])] for n in names}
            values = {n: pair for n, pair in values.items() if str(pair[0]) != str(pair[1])}
            if values and shared(config) != shared(configs[0]):
                own, first = (", ".join(f"{n}={v[i]!r}" for n, v in values.items()) for i in (0, 1))
                yield f"User {user} has {own} and user 0 has {first}"


def unsupported(configs: Sequence[Any]) -> list[str]:
    """A message for each setting under which the standard would send another signal."""
    return [message for config in configs for message in unimplemented(_unknown_settings(config))]


def warn_of_unused(configs: Sequence[Any]) -> None:
    """Warn of settings that mean nothing to the standard, and so are probably mistakes."""
    for config in configs:
        if config.tpmi and config.precoding != "codebook":
            checks.warn(
                f"tpmi={config.tpmi} is ignored, since precoding={config.precoding!r} has no "
                'precoding matrix. Set precoding="codebook", or leave tpmi out.'
            )
        for name in _unknown_settings(config):
            if name.rpartition(".")[2] not in NOT_IMPLEMENTED:
                checks.warn(
                    f"{name} is ignored, since Sionna's config has no such setting there. "
                    + _remedy_for_unknown(name, config)
                )
