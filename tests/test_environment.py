"""The import checks, each run in a fresh interpreter that sees only fake packages."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

MODULE = Path(__file__).resolve().parents[1] / "ddlayers" / "_environment.py"
NOT_TO_BE_IMPORTED = "raise SystemExit('the check imported ' + __name__)\n"


def install(site, package, source, **distributions):
    (site / package).mkdir(exist_ok=True)
    (site / package / "__init__.py").write_text(source)
    for name, version in distributions.items():
        (site / f"{name}-{version}.dist-info").mkdir()


def keras_source(version="3.5.0", backend="tensorflow"):
    return (
        f"__version__ = str({version!r})\n"
        f"class backend:\n    backend = staticmethod(lambda: {backend!r})\n"
    )


def run(site, code="check_environment()", **variables):
    """The last line of the error, or "" if the code passes."""
    script = f"import runpy; globals().update(runpy.run_path({str(MODULE)!r})); {code}"
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("KERAS", "PYTHON"))}
    result = subprocess.run(
        [sys.executable, "-S", "-B", "-c", script],
        cwd=site,
        env=inherited | {"PYTHONPATH": str(site), "HOME": str(site)} | variables,
        capture_output=True,
        text=True,
    )
    return result.stderr.splitlines()[-1] if result.returncode else ""


@pytest.fixture
def site(tmp_path):
    install(tmp_path, "sionna", '__version__ = "1.2.2"\n' + NOT_TO_BE_IMPORTED)
    install(tmp_path, "tensorflow", NOT_TO_BE_IMPORTED)
    install(tmp_path, "keras", NOT_TO_BE_IMPORTED)
    return tmp_path


def test_good_environment_passes_without_importing_it(site):
    install(site, "keras", NOT_TO_BE_IMPORTED, keras="3.5.0")
    assert run(site) == ""


@pytest.mark.parametrize(
    ("tensorflow", "numpy", "refused"),
    [("2.22.0", "1.26.4", True), ("2.22.0", "2.4.6", False), ("2.18.0", "1.26.4", False)],
)
def test_a_numpy_that_crashes_tensorflow_is_refused(site, tensorflow, numpy, refused):
    install(site, "tensorflow", NOT_TO_BE_IMPORTED, tensorflow=tensorflow)
    install(site, "numpy", NOT_TO_BE_IMPORTED, numpy=numpy)
    error = run(site)
    assert "'numpy>=2'" in error if refused else error == ""


@pytest.mark.parametrize("package", ["sionna", "tensorflow", "keras"])
def test_missing_package_is_named_although_its_folder_remains(site, package):
    (site / package / "__init__.py").unlink()
    error = run(site)
    assert error.lower().startswith(f"importerror: ddlayers needs {package}, which is not")
    assert "pip install" in error


@pytest.mark.parametrize(
    ("version", "reason"),
    [("2.0.1", "PyTorch"), ("0.19.2", "too old"), ("1.2.0", "transport block sizes")],
)
def test_wrong_sionna_is_refused(site, version, reason):
    install(site, "sionna", f'__version__ = "{version}"\n', sionna_no_rt="1.2.2")
    error = run(site)
    assert error.startswith("ImportError")
    assert all(part in error for part in (version, reason, "sionna-no-rt>=1.2.1,<2"))


@pytest.mark.parametrize("distribution", ["sionna", "sionna_no_rt"])
def test_sionna_version_falls_back_to_either_distribution(site, distribution):
    install(site, "sionna", NOT_TO_BE_IMPORTED, **{distribution: "2.0.0", "sionna_rt": "1.2.0"})
    assert "Sionna 2.0.0" in run(site)


def test_overwritten_sionna_2_does_no_harm(site):
    install(site, "sionna", '__version__ = "1.2.2"\n', sionna="2.0.0", sionna_no_rt="1.2.2")
    assert run(site) == ""


def test_keras_2_is_refused(site):
    install(site, "keras", NOT_TO_BE_IMPORTED, keras="2.15.0")
    assert "needs Keras 3, but found Keras 2.15.0" in run(site)


def test_backend_variable_is_read(site):
    assert "KERAS_BACKEND selects 'jax'" in run(site, KERAS_BACKEND="jax")


def test_backend_file_is_read_unless_the_variable_overrides_it(site):
    (site / ".keras").mkdir()
    (site / ".keras" / "keras.json").write_text('{"backend": "torch"}')
    assert "keras.json selects 'torch'" in run(site)
    assert "keras.json selects 'torch'" in run(site, KERAS_BACKEND="")
    assert run(site, KERAS_BACKEND="tensorflow") == ""
    assert run(site, KERAS_HOME=str(site)) == ""


def test_damaged_backend_file_is_ignored_as_by_keras(site):
    (site / "keras.json").write_text("{")
    assert run(site, KERAS_HOME=str(site)) == ""


def test_imported_keras_overrides_the_variable(site):
    code = "import keras; check_environment()"
    install(site, "keras", keras_source(backend="jax"))
    assert "already imported selects 'jax'" in run(site, code, KERAS_BACKEND="tensorflow")
    install(site, "keras", keras_source())
    assert run(site, code, KERAS_BACKEND="jax") == ""


@pytest.mark.parametrize(
    ("sionna", "keras", "message"),
    [
        ("1.2.2", keras_source(), None),
        ("2.0.0", keras_source(), "Sionna 2.0.0"),
        ("1.2.2", keras_source("2.15.0"), "Keras 2.15.0"),
        ("1.2.2", keras_source(backend="torch"), "'torch'"),
    ],
    ids=["good", "sionna 2", "keras 2", "torch"],
)
def test_check_imported_sees_what_only_an_import_shows(site, sionna, keras, message):
    install(site, "sionna", f"__version__ = str({sionna!r})\n")
    install(site, "keras", keras)
    assert run(site) == ""
    error = run(site, "check_imported()")
    assert message in error if message else error == ""
