site_name: jaxmisspec
theme: readthedocs
nav:
  - Start:
      - Getting started: index.md
      - A physical system: guide-physical.md
      - A time series: guide-series.md
      - Coming from statsmodels, filterpy or MATLAB: peers.md
  - Write a model:
      - Your own model: model.md
      - Ready models: models.md
      - Noise in other forms: noise.md
      - Counts, volatility and particles: laws.md
      - Attitude and late readings: sensors.md
      - Your data: data.md
      - Filters: filters.md
  - Check and mend it:
      - Finding what a model lacks: diagnose.md
      - The kinds of repair: repairs.md
      - Reading a verdict: verdict.md
      - Experiments: experiments.md
      - Sampling a posterior: posterior.md
      - Monitoring: monitoring.md
      - Plots: plots.md
  - Studies and options:
      - Studies: studies.md
      - Theory: theory.md
      - Heston: heston.md
      - Quote tables: quotes.md
  - Evidence:
      - The method and its limits: method.md
      - Real systems: real-systems.md
      - The paper, reproduced: paper.md
      - Speed: speed.md
  - Reference:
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
