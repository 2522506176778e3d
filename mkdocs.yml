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
  - Tutorial: [tutorial/install.md, tutorial/first_fit.md, examples.md, tutorial/coming_from.md]
  - Guides: [guides/forecast_a_table.md, guides/rt.md, guides/fit_by_age.md, guides/averted.md,
      guides/variant_advantage.md, guides/hub_round.md, guides/vaccination.md, guides/policies.md]
  - Reference: [reference/glossary.md, reference/config.md, reference/keys.md, reference/models.md,
      reference/dimensions.md, reference/slow_diseases.md, reference/inputs.md, reference/data.md,
      reference/periods.md, reference/tables.md, reference/delays.md, reference/variants.md,
      reference/choosing.md, reference/solvers.md, reference/fitting.md, reference/likelihoods.md,
      reference/diagnosing.md, reference/phases.md, reference/forecasting.md, reference/hubs.md,
      reference/decisions.md, reference/runs.md, reference/python.md, reference/findings.md,
      reference/clusters.md]
  - Methods: [methods/inference.md, methods/accuracy.md, methods/performance.md, methods/reproduce.md,
      methods/citing.md]
  - The project: [architecture.md, changelog.md, contributing.md]
