site_name: pymc_mismc
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - First steps:
      - choosing.md
      - tutorial.md
      - recipes.md
  - Reference:
      - models.md
      - results.md
      - again.md
      - large-runs.md
      - executables.md
      - api.md
      - CHANGELOG.md
  - Background:
      - method.md
      - benchmarks.md
      - paper.md
      - architecture.md
