site_name: cosmiht-jax
site_description: Sparse recovery in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [.ci/site_pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [.ci/site_examples.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: { warnings: false }
            docstring_section_style: list
# The hook adds the README, the notebooks and the reference.
nav:
  - index.md
  - Manual:
      - solving.md
      - weights-and-error-bars.md
      - likelihoods.md
      - bounds.md
      - off-grid.md
      - imaging.md
      - operators.md
      - jit-vmap-grad.md
      - learning.md
      - custom-solvers.md
      - sweeps.md
      - scikit-learn.md
      - command-line.md
      - CHANGELOG.md
  - Methods and results:
      - method.md
      - recovery.md
      - benchmarks.md
      - reproduction.md
  - Development:
      - architecture.md
