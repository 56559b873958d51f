site_name: dos-power-env
site_description: A Gymnasium environment with a known optimum
use_directory_urls: false  # so that the site opens from the disk

nav:
  - The problem: index.md
  - Tutorials:
      - Score your algorithm: score-your-algorithm.md
      - Study your plant: study-your-plant.md
      - From a paper to a scenario: remote-estimation.md
      - Many loops on few channels: networks.md
  - Guides:
      - The environments: environment.md
      - Scoring a policy: costs.md
      - The benchmark: benchmark.md
      - Your own plant and jammer: own-plant.md
      - Data files: data-files.md
      - Jammers that adapt: jammers.md
      - Training agents: agents.md
      - The ladder of tasks: ladder.md
  - Background:
      - Numerical methods: methods.md
      - Measured results: results.md
      - The paper: paper.md
      - Architecture: architecture.md
  - Upgrading: upgrading.md
  - API reference: api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # web fonts would need the network
  features: [toc.integrate, navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]
hooks: [scripts/mkdocs_hooks.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., baselines, agents, benchmark]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
