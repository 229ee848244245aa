site_name: torch_muygps
site_description: Gaussian processes for millions of points, with calibrated error bars
theme:
  name: material
  font: false
  palette:
    primary: blue grey
    accent: indigo
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - search.highlight
extra_css:
  - style.css
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true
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
            filters: ["!^_", "!^(axis_lengthscale|distribution|of|run_fit)$"]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - From PyKrige, gstat or GSTools: kriging.md
      - From MuyGPyS: muygpys.md
      - upgrading.md
  - Jobs:
      - rasters.md
      - stacks.md
      - surveys.md
      - covariates.md
      - counts.md
      - cokriging.md
      - botorch.md
      - lightning.md
      - recipes.md
  - Gallery:
      - gallery/index.md
      - gallery/clouds.md
      - gallery/stack.md
      - gallery/stations.md
      - gallery/soil.md
      - gallery/birds.md
      - gallery/metals.md
      - gallery/rain.md
      - gallery/flood.md
      - gallery/optimisation.md
      - gallery/deep_kernel.md
      - gallery/gradients.md
  - Methods:
      - local.md
      - training.md
      - validation.md
      - simulation.md
      - identifiability.md
      - exact.md
      - derivatives.md
      - classification.md
  - Tools:
      - command-line.md
      - gis.md
      - gpytorch.md
      - scikit-learn.md
      - distributed.md
  - Results:
      - calibration-results.md
      - map-results.md
      - performance.md
      - likelihood-results.md
      - derivative-results.md
      - model-results.md
      - development-data.md
      - experiments.md
  - Reference:
      - api.md
      - saving.md
      - environments.md
      - troubleshooting.md
      - architecture.md
