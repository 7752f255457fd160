"""Keras layers that let a Sionna link receive 5G at 360 to 1000 km/h."""

import importlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._environment import check_environment, check_imported

if TYPE_CHECKING:
    from ._api import *  # noqa: F403

__version__ = "0.3.0"


def _load_api() -> None:
    check_environment()
    check_imported()
    api = importlib.import_module("._api", __name__)
    globals().update({name: getattr(api, name) for name in api.__all__}, __all__=api.__all__)


def _is_command_line() -> bool:
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)] in (__name__, f"-m{__name__}")
    return bool(sys.argv) and Path(sys.argv[0]).name in (__name__, f"{__name__}.exe")


def __getattr__(name: str) -> Any:
    # `from .. import private_names` asks here first, and must not start loading everything.
    is_module = (Path(__file__).parent / f"{name}.py").exists()
    is_api = not is_module and (name[0].isupper() or "_" in name.strip("_"))
    if is_api and "__all__" not in globals():
        _load_api()
        return getattr(sys.modules[__name__], name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


# Importing registers the layers, which loading a `.keras` file needs. The command line waits,
# since TensorFlow takes seconds to start and `--help` does not need it.
if not _is_command_line():
    _load_api()
