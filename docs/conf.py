"""Sphinx's settings for `make docs`. The site loads nothing from the network."""

import sys
from pathlib import Path

import spdesampler

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = "spdesampler"
release = spdesampler.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "manual",
    "reference",
    "gallery",
]

# The sidebar. A page that is not named here is listed under "More".
navigation = {
    "Start": ["installation", "tutorial", "examples", "glossary"],
    "Guide": [
        "choosing",
        "meshes",
        "fields",
        "flow",
        "travel-times",
        "mlmc",
        "levels",
        "risks",
        "large-runs",
        "command-line",
    ],
    "Files": ["formats", "reservoirs", "modflow", "simulators"],
    "Background": ["method", "accuracy", "benchmarks"],
    "Reference": ["api", "upgrading", "architecture", "contributing"],
}

# The gallery runs each example with its defaults, except for these, which would take too long.
gallery_arguments = {
    "conditioning": "--samples 500",
    "conventions": "--samples 1000",
    "diagnostics": "--rtol 0.008 --plain 100",
    "disc_embedding": "--levels 2 --samples 2000",
    "karhunen_loeve": "--cells 32",
    "metis_levels": "--cells 150 276",
    "opm_flow": "--samples 6 400",
    "own_model": "--samples 60 600",
    "posterior": "--samples 300 4000",
    "pumping_well": "--samples 20 200",
    "reservoir": "--cells 20 60 2 --correlation-length 400",
}
# These run only where the outside program is installed.
gallery_programs = {"opm_flow": "flow"}

myst_heading_anchors = 4
default_role = "py:obj"
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_google_docstring = False
# Unlike the built-in style, this one lets attributes share a line, as in "mean, variance : float".
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"spdesampler {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]
