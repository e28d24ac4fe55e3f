# From the repository's root: mkdocs build --strict -f docs/mkdocs.yml
site_name: hinfgp_jax
# MkDocs wants its pages in a folder below this file. The hook adds those that lie beside it.
docs_dir: reference
site_dir: ../build/site
hooks: [site_pages.py]
use_directory_urls: false
watch: [., ../README.md, ../hinfgp_jax]

theme:
  name: readthedocs
  navigation_depth: 2

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
