site_name: FBTN
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: |
  examples/
  *.py
hooks: [docs/mathml.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins/cvxpy_models, plugins/layers, plugins/prox_cones, plugins/prox_imaging, plugins/prox_matrix, plugins/prox_polyhedral, plugins/sklearn_estimators]
          options: { docstring_style: numpy, show_source: false, show_bases: false, heading_level: 3, merge_init_into_class: true, filters: ["!^_"], docstring_options: { warnings: false } }
markdown_extensions:
  - tables
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
nav:
  - index.md
  - install.md
  - tutorial.md
  - Guides:
      - constraints.md
      - repeated.md
      - layers.md
      - paths.md
      - matrices.md
      - imaging.md
      - sklearn.md
      - cvxpy.md
      - files.md
      - configuration.md
      - frameworks.md
      - gpu.md
      - cluster.md
      - own-term.md
      - own-solver.md
  - Reference:
      - catalogue.md
      - statuses.md
      - api.md
      - method.md
      - limits.md
      - compatibility.md
  - Measurements:
      - benchmarks.md
      - conformance.md
  - architecture.md
