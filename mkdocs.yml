site_name: jsdectrl
site_description: Fit, simulate and guide user activity and opinion on networks, in JAX
use_directory_urls: false  # so that the built site also opens from a folder
strict: true
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
exclude_docs: |
  /theme/hooks.py
  __pycache__/
hooks: [docs/theme/hooks.py]
extra_css: [theme/site.css]

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  palette: {primary: white, accent: blue}
  icon: {logo: material/graph-outline}
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/forecasts.md
      - how-to/models.md
      - how-to/campaigns.md
      - how-to/training.md
      - how-to/live.md
      - how-to/nudges.md
      - how-to/benchmark.md
      - how-to/gradients.md
      - how-to/propagation.md
      - how-to/growing-networks.md
      - how-to/own-models.md
      - how-to/batch.md
  - Explanation:
      - mathematics.md
      - explanation/automatic-fit.md
      - explanation/fitting.md
      - explanation/opinion-fit.md
      - explanation/solvers.md
      - explanation/simulation.md
      - explanation/baselines.md
      - explanation/performance.md
      - explanation/reproduction.md
      - architecture.md
  - Reference:
      - reference/command.md
      - inputs.md
      - reference/scenarios.md
      - reference/saved-files.md
      - Python:
          - reference/api/logs.md
          - reference/api/fitting.md
          - reference/api/forecasts.md
          - reference/api/models.md
          - reference/api/problems.md
          - reference/api/policies.md
          - reference/api/simulation.md
          - reference/api/campaigns.md
          - reference/api/acting.md
          - reference/api/nudges.md
          - reference/api/tasks.md
          - reference/api/errors.md
