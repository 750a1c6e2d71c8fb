site_name: tsmsm_econ
theme: readthedocs
extra_css: [site.css]
strict: true
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Manual:
      - estimators.md
      - model.md
      - counterfactual.md
      - doses.md
      - data.md
      - weights.md
      - effects.md
      - event-studies.md
      - instruments.md
      - scenarios.md
      - inference.md
      - robustness.md
      - warnings.md
      - tables.md
      - solvers.md
      - benchmarks.md
      - r-and-stata.md
  - Examples:
      - examples/turnout.md
      - examples/democracy.md
      - examples/union_wages.md
      - examples/placebo_laws.md
      - examples/paper.md
  - Reference:
      - api.md
      - methods.md
      - CHANGELOG.md
      - architecture.md
