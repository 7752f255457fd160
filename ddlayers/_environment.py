"""Checks that the installed Sionna and Keras are ones that ddlayers can run on."""

import importlib.util
import json
import os
import re
import sys
from pathlib import Path

_INSTALL_SIONNA = "pip install 'sionna-no-rt>=1.2.1,<2'"
_INSTALL_KERAS = "pip install --upgrade 'tensorflow<2.23' 'keras>=3'"
_VERSION_ASSIGNMENT = re.compile(r"""^__version__\s*(?::\s*str\s*)?=\s*["']([^"']+)["']""", re.M)


def check_environment() -> None:
    """Raise ``ImportError`` if importing Sionna or Keras would give one that cannot be used.

    This imports neither of them, nor TensorFlow, and so takes milliseconds. A version that it
    cannot find out that way is left to :func:`check_imported`.
    """
    if not _is_installed("sionna"):
        raise ImportError(f"ddlayers needs Sionna, which is not installed. Run: {_INSTALL_SIONNA}")
    _check_sionna(_version_without_import("sionna", ("sionna-no-rt", "sionna")))
    for package in ("tensorflow", "keras"):
        if not _is_installed(package):
            raise ImportError(
                f"ddlayers needs {package}, which is not installed. Run: {_INSTALL_KERAS}"
            )
    _check_keras(_version_without_import("keras", ("keras",)))
    _check_numpy(*(_version_without_import(name, (name,)) for name in ("tensorflow", "numpy")))
    _check_backend(*(_imported_backend() or _configured_backend()))


def check_imported() -> None:
    """Raise ``ImportError`` if the Sionna or Keras that Python really imports cannot be used."""
    _check_sionna(getattr(importlib.import_module("sionna"), "__version__", None))
    _check_keras(getattr(importlib.import_module("keras"), "__version__", None))
    _check_backend(*(_imported_backend() or _configured_backend()))


def _check_sionna(version: str | None) -> None:
    release = _release(version)
    if release is None or (1, 2, 1) <= release < (2, 0):
        return
    reason = "runs on PyTorch" if release >= (2, 0) else "is too old"
    if release == (1, 2, 0):
        reason = "computes wrong transport block sizes"
    raise ImportError(
        f"ddlayers needs Sionna 1.2.1 or a later 1.x, on TensorFlow, but found Sionna {version}, "
        f"which {reason}. Use a separate virtual environment, or run: "
        f"pip uninstall sionna sionna-no-rt && {_INSTALL_SIONNA}"
    )


def _check_keras(version: str | None) -> None:
    release = _release(version)
    if release is not None and release < (3, 0):
        raise ImportError(
            f"ddlayers needs Keras 3, but found Keras {version}. Run: {_INSTALL_KERAS}"
        )


def _check_numpy(tensorflow: str | None, numpy: str | None) -> None:
    # The full Sionna 1.2.0 and 1.2.1 hold NumPy under 2, so pip installs this pair by itself.
    if (_release(tensorflow) or (0, 0)) >= (2, 22) and (_release(numpy) or (2, 0)) < (2, 0):
        raise ImportError(
            f"TensorFlow {tensorflow} with NumPy {numpy} crashes Python when Sionna makes a "
            "resource grid. Run: pip install --upgrade 'numpy>=2' 'sionna-no-rt>=1.2.2,<2', and "
            "add 'sionna>=1.2.2,<2' if you have the full package."
        )


def _check_backend(backend: str, source: str) -> None:
    if backend != "tensorflow":
        raise ImportError(
            f"ddlayers needs Keras' TensorFlow backend, as Sionna 1 runs on TensorFlow, but "
            f"{source} selects {backend!r}. Set the environment variable KERAS_BACKEND=tensorflow "
            "and start Python again."
        )


def _release(version: str | None) -> tuple[int, ...] | None:
    match = re.match(r"(\d+)\.(\d+)(?:\.(\d+))?", version or "")
    return tuple(map(int, match.groups("0"))) if match else None


def _is_installed(package: str) -> bool:
    if package in sys.modules:
        return sys.modules[package] is not None
    spec = importlib.util.find_spec(package)
    # A bare folder, such as an uninstall leaves behind, is found too but has no origin.
    return spec is not None and spec.origin is not None


def _version_without_import(package: str, distributions: tuple[str, ...]) -> str | None:
    """The version of the copy of ``package`` that an import would give, if it can be told."""
    if package in sys.modules:
        return getattr(sys.modules[package], "__version__", None)
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        return None
    # The source comes first: two distributions install Sionna, and one overwrites the other.
    source = Path(spec.origin)
    try:
        if match := _VERSION_ASSIGNMENT.search(source.read_text("utf-8", "replace")):
            return match[1]
    except OSError:
        return None
    versions = {
        record.name.removesuffix(".dist-info").partition("-")[2]
        for name in distributions
        for record in source.parent.parent.glob(f"{name.replace('-', '_')}-[0-9]*.dist-info")
    }
    return versions.pop() if len(versions) == 1 else None


def _imported_backend() -> tuple[str, str] | None:
    backend_module = getattr(sys.modules.get("keras"), "backend", None)
    if backend_module is None:
        return None
    return backend_module.backend(), "the Keras that is already imported"


def _configured_backend() -> tuple[str, str]:
    """The backend that Keras will choose, and where that choice is made."""
    if backend := os.environ.get("KERAS_BACKEND"):
        return backend, "KERAS_BACKEND"
    folder = os.environ.get("KERAS_HOME")
    if folder is None:
        home = os.path.expanduser("~")
        folder = os.path.join(home if os.access(home, os.W_OK) else "/tmp", ".keras")
    path = Path(os.path.expanduser(folder), "keras.json")
    try:
        settings = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        # Keras too falls back to its default when the file is missing or is not JSON.
        settings = {}
    backend = settings.get("backend") if isinstance(settings, dict) else None
    return backend or "tensorflow", str(path)
