site_name: torchsmooth
use_directory_urls: false  # so that the site can be read from disk
theme:
  name: material
  font: false
nav:
  - index.md
  - model.md
  - recipes.md
  - estimators.md
  - answers.md
  - lists.md
  - ties.md
  - series.md
  - graphs.md
  - graphons.md
  - files.md
  - labels.md
  - formats.md
  - saved.md
  - large.md
  - machines.md
  - gpu.md
  - layers.md
  - sweeps.md
  - troubleshooting.md
  - paper.md
  - benchmarks.md
  - development.md
  - api.md
validation:
  anchors: warn
  omitted_files: warn
hooks: [docs/hooks.py]
exclude_docs: "*.py"
markdown_extensions: [pymdownx.superfences, pymdownx.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
            members_order: source
            docstring_options: {warn_missing_types: false}
