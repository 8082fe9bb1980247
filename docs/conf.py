"""Sphinx settings. The build needs no network."""

import deeptime_revip

project = "deeptime_revip"
author = "The deeptime_revip developers"
copyright = f"2026, {author}"
release = version = deeptime_revip.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "matplotlib.sphinxext.plot_directive",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False

plot_include_source = True
plot_html_show_source_link = False
plot_html_show_formats = False
plot_formats = [("png", 90)]
plot_rcparams = {"figure.figsize": (6, 3.6), "figure.constrained_layout.use": True}

html_theme = "alabaster"
html_static_path = ["static"]
html_theme_options = {
    "description": "Reversible Markov models, dTRAM and TRAM at the true optimum",
    "page_width": "1250px",
    "sidebar_width": "250px",
    "body_max_width": "none",
    "font_family": "sans-serif",
    "font_size": "15px",
}

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}
