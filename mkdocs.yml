site_name: torch_muygps
theme:
  name: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Models:
      - local.md
      - training.md
      - surveys.md
      - validation.md
      - exact.md
      - derivatives.md
      - classification.md
      - identifiability.md
  - Using it from:
      - command-line.md
      - rasters.md
      - gpytorch.md
      - botorch.md
      - lightning.md
      - scikit-learn.md
      - distributed.md
  - Results:
      - calibration-results.md
      - performance.md
      - likelihood-results.md
      - derivative-results.md
      - experiments.md
  - Reference:
      - api.md
      - saving.md
      - troubleshooting.md
      - muygpys.md
      - architecture.md
