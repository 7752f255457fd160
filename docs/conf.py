"""Sphinx settings. The site needs no network, to build or to read."""

import inspect
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
# For the notebooks' kernels, which spend most of their time compiling.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters",
)
HERE = Path(__file__).parent
#: The notebooks with their outputs, since Sphinx reads only below this folder.
TUTORIALS = HERE / "tutorials"

project = "ddlayers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_math_renderer = "mathml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# myst-nb would run the notebooks one after another, and compiling uses only one core.
nb_execution_mode = "off"
# TensorFlow's start-up messages say nothing to a reader.
nb_output_stderr = "remove"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Input", "params_style"), ("Output", "params_style")]
napoleon_use_rtype = False


def _renderer(display):
    def visit(translator, node):
        mathml = convert(node.astext(), display=display)
        translator.body.append(mathml if display == "inline" else f"<p>{mathml}</p>")
        raise nodes.SkipNode

    return visit, None


def _constructor_signature(app, what, name, obj, options, signature, returns):
    """Keras' ``__new__`` hides a layer's arguments behind ``*args``."""
    if what != "class" or signature != "(*args, **kwargs)":
        return None
    parameters = list(inspect.signature(obj.__init__).parameters.values())[1:]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters])), returns


def _run_notebook(source):
    """Unless its last run is newer than it. ``make clean`` removes those."""
    result = TUTORIALS / source.name
    if result.exists() and result.stat().st_mtime > source.stat().st_mtime:
        return
    command = ["jupyter", "execute", "--timeout=1200", f"--output={result}", str(source)]
    subprocess.run(command, check=True)


def setup(app):
    app.connect("autodoc-process-signature", _constructor_signature)
    app.add_html_math_renderer("mathml", _renderer("inline"), _renderer("block"))
    TUTORIALS.mkdir(exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(_run_notebook, sorted((HERE.parent / "examples").glob("*.ipynb"))))
