site_name: torchcs
site_description: Compressed sensing in PyTorch
theme:
  name: material
  font: false
nav:
  - Overview: index.md
  - Guides:
      - methods.md
      - pictures.md
      - measurements.md
      - learning.md
      - batch.md
  - Results:
      - quality.md
      - performance.md
      - papers.md
  - Reference:
      - algorithms.md
      - checkpoints.md
      - formats.md
      - api.md
  - Development:
      - architecture.md
      - contributing.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
