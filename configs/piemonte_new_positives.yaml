# Piemonte's first wave by its daily new positives, which follow the days of the week.
extends: changing_rate.yaml
population: 4_356_000
time: {start: 2020-03-04, end: 2020-07-08}

data:
  source: dpc-regions
  where: {denominazione_regione: Piemonte}
  time: data
  from: 2020-03-05
  series: {cases: nuovi_positivi}
