root: README
subtrees:
  - caption: Tutorials
    entries:
      - file: docs/tutorial-returns
      - file: docs/tutorial-study
  - caption: How-to guides
    entries:
      - file: docs/choosing
      - file: docs/data
      - file: docs/models
      - file: docs/flexible-families
      - file: docs/truncation
      - file: docs/causes
      - file: docs/dependence
      - file: docs/fitting
      - file: docs/inference
      - file: docs/priors
      - file: docs/studies
      - file: docs/jax
      - file: docs/command-line
      - file: docs/other-tools
  - caption: Notebooks
    entries:
      - glob: notebooks/*
  - caption: Mathematics and evidence
    entries:
      - file: docs/likelihood
      - file: docs/intervals
      - file: docs/numerics
      - file: docs/validation
      - file: docs/performance
  - caption: Reference
    entries:
      - file: docs/reference/data
      - file: docs/reference/models
      - file: docs/reference/families
      - file: docs/reference/fitting
      - file: docs/reference/quantities
      - file: docs/reference/studies
      - file: docs/reference/plots
      - file: docs/glossary
      - file: docs/bibliography
      - file: CHANGELOG
  - caption: For contributors
    entries:
      - file: CONTRIBUTING
      - file: docs/architecture
