site_name: Tremora
site_description: Classify seismic and acoustic events, and scan continuous recordings.
strict: true
use_directory_urls: false  # so that the pages also open from disk
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # no request leaves the site
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # a git host's anchors

hooks: [docs/hooks.py]
extra_javascript: [search.js]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            # Tremora's own modules call these members. They are no part of the public surface.
            filters:
              - "!^_"
              - "!^(adapt|before_the_window|check_adapted|chosen_components|condition|cut_at|decide|each)$"
              - "!^(event_set|factored|hinge|image|keeping|module|packed|rows|sample|summary|using)$"
              - "!^(on_[a-z_]+|extra_repr)$"
            # Signatures hold the types, and a docstring may describe two arguments at once, as "start, end".
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Home: index.md
  - install.md
  - Guides:
      - guides/archive-to-bulletin.md
      - guides/catalogue-to-model.md
      - guides/fine-tuning.md
      - guides/overlapping-calls.md
  - Your files:
      - data.md
      - recordings.md
      - limits.md
  - Training and testing:
      - models.md
      - evaluation.md
      - networks.md
      - frames.md
      - sound.md
  - Continuous data:
      - volcano.md
      - monitoring.md
      - detector.md
      - measures.md
      - watch.md
  - Labelling:
      - similar.md
      - review.md
  - Running it:
      - commands.md
      - settings.md  # docs/reference.py fills this, and the flags in commands.md
      - gpu.md
      - python.md
      - upgrading.md
      - glossary.md
  - Methods and figures:
      - methods/default-recipe.md
      - methods/papers.md
      - accuracy.md
      - benchmarks.md
  - Changing it:
      - architecture.md
      - extending.md
  - API:  # docs/hooks.py writes these pages
      - api/tremora.md
      - api/tremora.data.md
      - api/tremora.features.md
      - api/tremora.learn.md
      - api/tremora.nn.md
      - api/tremora.pages.md
      - api/tremora.signal.md
