site_name: epi
site_description: Simulate, fit and forecast compartmental epidemic models from one YAML file
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
theme: {name: readthedocs, highlightjs: false}
plugins: [search]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
nav:
  - index.md
  - Starting: [init.md, tutorial.md, examples.md, coming_from.md]
  - Describing: [config.md, models.md, dimensions.md, slow_diseases.md, inputs.md, data.md, periods.md, delays.md, keys.md]
  - Fitting: [choosing.md, solvers.md, fitting.md, likelihoods.md, diagnosing.md, phases.md, methods.md]
  - Forecasting: [forecasting.md, rt.md, variants.md, hubs.md]
  - Deciding: [decisions.md]
  - Running: [runs.md, findings.md, clusters.md]
  - The project: [reproduce.md, performance.md, architecture.md, changelog.md, contributing.md]
