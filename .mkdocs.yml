site_name: jaxmisspec
theme: readthedocs
nav:
  - Getting started: index.md
  - Finding what a model lacks: diagnose.md
  - Your own model: model.md
  - Noise in other forms: noise.md
  - Attitude and late readings: sensors.md
  - Ready models: models.md
  - Filters: filters.md
  - Your data: data.md
  - Reading a verdict: verdict.md
  - Sampling a posterior: posterior.md
  - Experiments: experiments.md
  - The method and its limits: method.md
  - Real systems: real-systems.md
  - Monitoring: monitoring.md
  - Theory: theory.md
  - Plots: plots.md
  - Studies: studies.md
  - Heston: heston.md
  - Quote tables: quotes.md
  - The paper, reproduced: paper.md
  - Speed: speed.md
  - Limits: limits.md
  - API reference: api.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
