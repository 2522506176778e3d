# Piemonte's second wave with an infection rate that may change from week to week.
extends: changing_rate.yaml
population: 4_356_000
time: {start: 2020-08-20, end: 2020-12-31}

data:
  source: dpc-regions
  where: {denominazione_regione: Piemonte}
  time: data
  series: {cases: nuovi_positivi}

fit: {until: 2020-11-01}
predict:
  backtest: {from: 2020-09-10}
scenarios:
  cut_by_30_percent: {parameters.beta: 0.7 * beta}
