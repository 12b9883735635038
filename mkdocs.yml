site_name: jaxrel
site_description: Tiny failure probabilities of engineering models, in JAX
site_dir: build/site
use_directory_urls: false  # So that the built pages also open from a folder.

theme:
  name: material
  font: false  # The site fetches nothing from elsewhere.
  icon:
    logo: material/chart-bell-curve
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - navigation.sections
    - navigation.top
    - search.highlight

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # GitHub's rule, so that a link to a heading works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks:
  - website/outside_pages.py
  - website/equations.py

extra_css:
  - style.css

watch: [README.md, jaxrel, notebooks, website]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              ignore_init_summary: true
            heading_level: 3
            show_root_heading: true
            show_symbol_type_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            members_order: source
            group_by_category: false
            filters: ["!^_", "^__call__$", "^__getitem__$", "!^tree_"]
            merge_init_into_class: true
            separate_signature: true
            line_length: 88

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - choosing.md
      - terms.md
      - From other packages: other-packages.md
      - Notebooks:
          - notebooks/1_first_analysis.md
          - notebooks/2_large_study.md
          - notebooks/3_susi_and_lifetime.md
          - notebooks/4_expensive_model.md
          - notebooks/5_gradients_and_design.md
          - notebooks/6_existing_structure.md
  - How to:
      - how-to/crashing-solver.md
      - how-to/neural-network-or-ode.md
      - how-to/train-on-log-pf.md
      - how-to/large-study-on-a-gpu.md
      - how-to/own-parts.md
      - how-to/reproduce-a-paper.md
  - Guide:
      - Your model:
          - inputs.md
          - tables-and-data.md
          - dependence.md
          - systems.md
          - black-boxes.md
          - solvers.md
          - models.md
      - Answers:
          - results.md
          - what-governs.md
          - solving.md
          - updating.md
          - time-variant.md
          - gradients.md
          - plots.md
          - reports.md
      - Running:
          - studies.md
          - compiling.md
          - command-line.md
  - Methods:
      - For a cheap g:
          - estimate.md
          - subset-simulation.md
          - monte-carlo.md
          - form.md
          - line-sampling.md
          - sis.md
          - susi.md
          - time-dependence.md
      - For an expensive g:
          - surrogates.md
          - active-learning.md
          - gaussian-processes.md
          - local-subset-simulation.md
          - sser.md
          - fits.md
  - API:
      - reference/index.md
      - reference/problems.md
      - reference/distributions.md
      - reference/inputs.md
      - reference/methods.md
      - reference/curves.md
      - reference/surrogate-methods.md
      - reference/fits.md
      - reference/results.md
      - reference/studies.md
      - reference/plots.md
      - reference/protocol.md
      - reference/catalogue.md
  - Background:
      - figures.md
      - sources.md
      - stored-formats.md
      - CHANGELOG.md
      - own-methods.md
      - architecture.md
