site_name: twistjax
theme: readthedocs
nav:
  - index.md
  - models.md
  - steering.md
  - mechanistic.md
  - input.md
  - methods.md
  - diagnostics.md
  - precision.md
  - fitting.md
  - panels.md
  - inference.md
  - posteriors.md
  - numpyro.md
  - devices.md
  - migrating.md
  - maths.md
  - benchmarks.md
  - paper.md
  - limits.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
