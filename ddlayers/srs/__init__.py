"""The NR sounding reference signal (3GPP TS 38.211 6.4.1.4) and resource grids that carry it."""

import importlib
from typing import TYPE_CHECKING, Any

from .config import SRSConfig
from .generator import nr_srs

if TYPE_CHECKING:
    from .grid import SRSResourceGrid
    from .serialization import grid_from_config, grid_to_config

__all__ = ["SRSConfig", "SRSResourceGrid", "grid_from_config", "grid_to_config", "nr_srs"]

# These need TensorFlow, which takes seconds to load, so they are imported on first use.
_LAZY_MODULES = {
    "SRSResourceGrid": ".grid",
    "grid_from_config": ".serialization",
    "grid_to_config": ".serialization",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
