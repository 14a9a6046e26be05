# Build from this folder with: jupyter-book build . -W --keep-going
title: Geometric deep learning for diffusion MRI
author: the dwigeom contributors
copyright: ""
only_build_toc_files: true
exclude_patterns: [".*", _build, build, dist, runs, notebooks, classroom, gpu-kit, dwigeom-demo, venv, book/_ext, book/_static]
bibtex_bibfiles: [book/references.bib]

execute:
  execute_notebooks: cache # book/_ext/execution.py decides when the cache is stale
  run_in_temp: true
  timeout: -1
  stderr_output: show # and book/_ext/execution.py fails the build, for hidden cells too

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

# With the address set, notebooks install dwigeom from it. On GitHub, each page then gets links to Colab and
# Binder, which open the notebooks in the branch that holds the built pages.
repository:
  url: ""
  branch: gh-pages

html:
  home_page_in_navbar: true

latex:
  use_jupyterbook_latex: false

sphinx:
  local_extensions:
    execution: book/_ext
    notebooks: book/_ext
    plotly_figures: book/_ext
  recursive_update: true
  config:
    autodoc_typehints: none
    autodoc_inherit_docstrings: false
    default_role: code
    napoleon_use_ivar: true
    napoleon_custom_sections: [Shape]
    bibtex_reference_style: author_year
    # Jupyter Book's own list, less Thebe: it is not used, and its script raises an error.
    extensions:
      - sphinx_togglebutton
      - sphinx_copybutton
      - myst_nb
      - jupyter_book
      - sphinx_comments
      - sphinx_external_toc
      - sphinx_design
      - sphinx_book_theme
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinxcontrib.bibtex
      - sphinx-mathjax-offline
      - execution
      - notebooks
      - plotly_figures
    html_context: {default_mode: auto}
    html_css_files: [book.css]
    html_show_copyright: false
    html_static_path: [book/_static]
    html_theme_options:
      use_download_button: false
      use_fullscreen_button: false
    myst_heading_anchors: 3
    nb_code_prompt_hide: Hide the code
    nb_code_prompt_show: Show the code
    nb_execution_show_tb: true
    nb_merge_streams: true
    nb_mime_priority_overrides: [[html, application/vnd.plotly.v1+json, 0]]
