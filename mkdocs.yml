site_name: gmrfscale
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - tables.css
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - mkdocs-click
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            show_source: false
            show_bases: false
nav:
  - Tutorial: index.md
  - concepts.md
  - Whole jobs:
      - from-stac.md
      - from-polygons.md
      - from-stations.md
  - Operations:
      - fill.md
      - stacks.md
      - fit.md
      - error-bars.md
      - sample.md
      - grid.md
      - ground.md
      - observations.md
      - counts.md
      - edges.md
      - integrate.md
      - segment.md
      - regions.md
      - simulate.md
  - Running:
      - inputs.md
      - formats.md
      - scale.md
  - Background:
      - theory.md
      - benchmarks.md
      - data.md
  - Reference:
      - api.md
      - commands.md
      - contributing.md
