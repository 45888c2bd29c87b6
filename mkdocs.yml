# The manual as a site: `make docs`. It loads nothing from the network, to build or to read.
site_name: abcdist
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/site_pages.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: examples/*/index.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the default fonts come from a web service
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # read the source, and import nothing
            docstring_style: null
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start:
      - From a CSV file to a report: tutorial.md
      - A dose-response study: tutorial-doses.md
      - Your own Python simulator: tutorial-python.md
      - A PEtab problem: tutorial-petab.md
      - Choosing a method, and trusting a result: choosing.md
      - Coming from pyABC or pyPESTO: pyabc.md
      - Examples: examples/index.md
  - Stating a problem:
      - Data: data.md
      - Equations and reactions: models.md
      - Events and steady states: events.md
      - Noise in the dynamics: stochastic.md
      - Solvers: solvers.md
      - SBML: sbml.md
      - PEtab: petab.md
      - Functions and programs: python-simulators.md
      - Experiments: experiments.md
      - Priors: priors.md
  - Methods:
      - Likelihoods: likelihood.md
      - Distances and budgets: distances.md
      - ABC SMC: method.md
      - MCMC: mcmc.md
  - Running:
      - Results: results.md
      - The archive: archive.md
      - Cluster jobs: cluster.md
      - Deployment: deployment.md
  - Reference:
      - Commands and settings: reference.md
      - Python API: api.md
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
      - Bibliography: bibliography.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md
