site_name: pymc_mismc
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - tutorial.md
  - recipes.md
  - models.md
  - results.md
  - choosing.md
  - again.md
  - large-runs.md
  - executables.md
  - method.md
  - paper.md
  - benchmarks.md
  - api.md
  - architecture.md
  - CHANGELOG.md
