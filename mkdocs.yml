site_name: bayespar
theme: readthedocs
validation:
  anchors: warn
nav:
  - index.md
  - Models:
      - choosing.md
      - weights.md
      - models.md
      - formulas.md
      - terms.md
      - multilevel.md
      - panels.md
      - families.md
      - disease-mapping.md
  - Results:
      - fitting.md
      - instruments.md
      - laplace.md
      - priors.md
      - inference.md
      - prediction.md
      - plots.md
      - studies.md
      - own-models.md
  - Files:
      - files.md
      - weights-files.md
      - command-line.md
      - tables.md
      - saved-format.md
  - Reference:
      - api.md
      - other-software.md
      - limitations.md
  - Evidence and design:
      - papers.md
      - simulations.md
      - benchmarks.md
      - logdet.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            heading_level: 3
            filters: ["!^_"]
