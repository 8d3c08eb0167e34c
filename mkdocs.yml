site_name: torchquant
site_description: Replace a distribution, or a million samples of it, with the few points that represent it best
site_dir: build/site
strict: true
exclude_docs: /_site/*.py
watch: [README.md, CONTRIBUTING.md, torchquant]

# docs/_site/pages.py makes index.md, contributing.md and reference/. A page left out of this list fails the build.
nav:
  - Home: index.md
  - concepts.md
  - Guides:
      - thinning.md
      - repair.md
      - sources.md
      - tutorial.md
      - strategies.md
      - coresets.md
      - losses.md
      - testing.md
      - ensembles.md
      - performance.md
      - peers.md
  - Measurements:
      - evidence.md
      - evidence-thinning.md
      - evidence-repair.md
      - evidence-quantisation.md
      - evidence-tests.md
      - evidence-ensembles.md
      - evidence-costs.md
      - paper.md
  - API:
      - Overview and input rules: api.md
      - torchquant: reference/torchquant.md
      - torchquant.adapters: reference/torchquant.adapters.md
      - torchquant.plotting: reference/torchquant.plotting.md
  - Development:
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would be fetched from another host
  features: [navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [_site/style.css]

hooks:
  - docs/_site/formulae.py
  - docs/_site/pages.py

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/docstrings.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
