site_name: torchfspa
site_description: Constraints, optimisation problems and games as PyTorch layers
strict: true
use_directory_urls: false # so that site/index.html opens without a server

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [site.css]

markdown_extensions:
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
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Ideas and terms: ideas.md
      - Examples: examples.md
      - Coming from another tool: migrating.md
  - Use:
      - Stating a problem: reference.md
      - Kinks and complex variables: kinks.md
      - Training: training.md
      - Monitoring: monitoring.md
      - Troubleshooting: troubleshooting.md
      - Limits: limits.md
  - API:
      - api/solving.md
      - api/results.md
      - api/constraints.md
      - api/operators.md
      - api/learned.md
      - api/oracles.md
      - api/sources.md
      - api/paper.md
  - Inside:
      - The method: method.md
      - Choosing and writing oracles: oracles.md
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
      - Architecture: architecture.md
