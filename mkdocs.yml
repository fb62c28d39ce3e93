site_name: gmrfscale
theme:
  name: readthedocs
  highlightjs: false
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
  - Jobs:
      - fill.md
      - stacks.md
      - fit.md
      - sample.md
      - grid.md
      - observations.md
      - beyond.md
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
  - Reference:
      - api.md
      - commands.md
      - contributing.md
