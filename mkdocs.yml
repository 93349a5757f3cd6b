# `mkdocs serve` shows the site, after `pip install ".[docs]"`. The hook finds the pages and the public names.
site_name: pyomo-odr
site_dir: build/site
strict: true
hooks:
  - docs/mkdocs_hook.py
exclude_docs: |
  *.py
  __pycache__/
theme:
  name: readthedocs
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            members_order: source
            docstring_section_style: list
            docstring_options:
              # A component's keywords are not in its signature. tests/test_public_names.py checks them.
              warn_unknown_params: false
              warn_missing_types: false
