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
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Reference:
      - reference/index.md
