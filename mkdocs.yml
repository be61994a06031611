site_name: cfgpu
strict: true
use_directory_urls: false  # so that the site opens from a folder too
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [scripts/docs_hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - Tutorials:
      - A pilot assignment: tutorial.md
      - A power rule: tutorial_power.md
  - Using cfgpu:
      - Library: library.md
      - Configuration: configuration.md
      - Files: files.md
      - Runs: runs.md
      - Figures: figures.md
      - Clusters: clusters.md
  - The model:
      - Symbols: symbols.md
      - Model: model.md
      - Fading: fading.md
      - Users who move: movement.md
      - Metrics: metrics.md
  - Pilot assignment:
      - Methods: methods.md
      - Search: search.md
      - Learning: learning.md
  - Power and AP selection:
      - Your own rules: rules.md
  - Results:
      - Leaderboard: leaderboard.md
      - The paper: paper.md
      - The book: book.md
      - Performance: performance.md
  - API reference: api.md
  - Maintainers: maintainers.md

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_overloads: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
