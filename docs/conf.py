"""The site's configuration. Build it with `scripts/docs`."""

import sys
from pathlib import Path

import torchrdf

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = html_title = "torchrdf"
release = version = torchrdf.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "repository_pages",
    "table_breaks",
]
exclude_patterns = ["sg_execution_times.rst"]

myst_heading_anchors = 4
# As in the Markdown pages, single backticks in a docstring mean code.
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = html_show_sphinx = False

if "no_gallery" in tags:  # noqa: F821
    exclude_patterns.append("gallery")
else:
    extensions += ["sphinx_gallery.gen_gallery", "example_runs"]
    sphinx_gallery_conf = {
        "examples_dirs": "../examples",
        "gallery_dirs": "gallery",
        "filename_pattern": r"(?<!distributed)\.py$",
        "within_subsection_order": "example_runs.place",
        "reset_argv": "example_runs.arguments",
        "reset_modules": ("matplotlib",),
        "capture_repr": (),
        "download_all_examples": False,
        "notebook_extensions": set(),
        "min_reported_time": float("inf"),
        "write_computation_times": False,
        "show_signature": False,
        "thumbnail_size": (640, 280),
    }
