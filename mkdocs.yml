site_name: pymc-sphere
site_description: Bayesian random-field models for data on the globe
strict: true
# The built pages also open straight from the disk, without their search.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.indexes, navigation.footer, content.code.copy]
  palette:
    primary: teal
extra_css: [manual.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - md_in_html
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # As on GitHub, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Terms document the options that they inherit, and functions those that they pass on.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# It adds the lessons, the API's pages and the flags.
hooks: [scripts/manual/hooks.py]

nav:
  - Home: index.md
  - Getting started: start.md
  - Guides:
      - guides/input.md
      - guides/choosing.md
      - guides/models.md
      - guides/time.md
      - guides/formulas.md
      - guides/families.md
      - guides/zeros.md
      - guides/fits.md
      - guides/maps.md
      - guides/areas.md
      - guides/diagnostics.md
      - guides/comparing.md
      - guides/checks.md
      - guides/isotropy-sphere.md
      - guides/isotropy-plane.md
      - guides/axial.md
      - guides/axial-model.md
      - guides/ionosphere.md
      - guides/parallel.md
  - Lessons: []
  - Reference:
      - API: [reference/api.md]
      - reference/command-line.md
      - reference/flags.md
      - reference/formats.md
      - reference/combinations.md
      - reference/priors.md
      - reference/saved-fits.md
      - reference/needlets.md
      - reference/sptest.md
  - Methods and evidence:
      - methods/accuracy.md
      - methods/performance.md
      - methods/sampler.md
      - methods/laplace.md
      - methods/vecchia.md
      - methods/areas.md
      - methods/isotropy.md
      - methods/error-rates.md
      - methods/departures.md
      - methods/studies.md
      - methods/architecture.md
