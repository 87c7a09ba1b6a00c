site_name: torch_hebb
site_description: Biologically plausible learning for PyTorch
use_directory_urls: false  # so that the pages also open straight from the disk

nav:
  - Start: index.md
  - Tutorials:
      - Your own model: tutorials/own-model.md
      - Your own rule: tutorials/own-rule.md
      - Your own task under Lightning: tutorials/own-lightning.md
      - Fit behaviour: tutorials/fit-behaviour.md
      - Your own table: tutorials/own-table.md
      - Working memory: tutorials/working-memory.md
      - Areas and lesions: tutorials/areas.md
      - Inhibition finds its balance: tutorials/balance.md
      - Basins of attraction: tutorials/basins.md
      - A connectome: tutorials/connectome.md
      - An agent: tutorials/agent.md
  - Basics:
      - Layers: layers.md
      - Learning rules: rules.md
      - Wiring: wiring.md
      - Large networks: scale.md
      - Glossary: glossary.md
  - Tasks:
      - Deep networks: deep.md
      - Rewards: rewards.md
      - Your own model: own-model.md
      - Digits: digits.md
      - Images: images.md
      - Learning in time: recurrent.md
      - Neuron models: neurons.md
      - Circuits and spike timing: circuits.md
      - Tasks in time: tasks.md
      - Agents: agents.md
      - Unsupervised learning: unsupervised.md
      - Trial and error: trial-and-error.md
      - Attractor memory: memory.md
      - Causal maps: causal.md
  - Tools:
      - Command line: command-line.md
      - Lightning: lightning.md
      - Monitoring: monitoring.md
      - Image data: image-data.md
      - Tables: tables.md
      - Connectomes: connectomes.md
      - Stored data: stored-data.md
  - Papers:
      - Derivation of Hebb's rule: papers/derivation.md
      - Ever changing synapses: papers/changing-synapses.md
      - Optimal Hebbian rules: papers/stariolo.md
      - Learning in a layered net: papers/bedaux.md
      - Differential Hebbian learning: papers/kosko.md
      - References: references.md
  - Project:
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
      - Causal methods and checks: causal-methods.md
  # _site/reference.py adds the last section, "Reference".

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  _site/*
  !_site/style.css

theme:
  name: material
  font: false  # the site asks nothing of the network
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - navigation.prune
    - navigation.tabs
    - search.highlight
extra:
  generator: false
extra_css: [_site/style.css]

hooks:
  - docs/_site/equations.py
  - docs/_site/reference.py
watch: [torch_hebb, configs]

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/.]+'  # "th.reinforce(model)" is found as "reinforce"
  - autorefs:
      link_titles: false
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/docstrings.py]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # Args also explains what **options takes
            heading_level: 1
            inherited_members: true
            line_length: 84
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
