site_name: autobias
site_description: Bias-reduced estimation from a log-likelihood alone
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - Start:
      - tutorial-separation.md
      - tutorial-likelihood.md
      - from-r.md
  - Guide:
      - likelihoods.md
      - methods.md
      - inference.md
      - higher-order.md
      - regression.md
      - weights.md
      - logistic.md
      - survival.md
      - fixed-effects.md
      - random-effects.md
      - scans.md
      - quantities.md
      - saving.md
      - studies.md
      - scaling.md
      - indirect-inference.md
      - empirical-likelihood.md
      - dependent-data.md
      - plots.md
  - Reference:
      - api.md
      - equations.md
      - features.md
      - errors.md
      - limits.md
      - performance.md
      - architecture.md

# A page left out of the navigation, or a broken link, fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/mathml.py]
exclude_docs: |
  mathml.py
  __pycache__/

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
