# Piemonte's second wave under the constant rate of new_orleans_constant.yaml, for comparison.
extends: new_orleans_constant.yaml
population: 4_356_000
time: {start: 2020-08-20, end: 2020-12-31}
initial: {I: 554} # Those reported in the 20 days up to the start.

data:
  source: dpc-regions
  where: {Admin2: null, Province_State: null, denominazione_regione: Piemonte}
  time: data
  series:
    infection: nuovi_positivi
    removal: lag(nuovi_positivi, 20)

fit: {until: 2020-11-01}
predict:
  backtest: {from: 2020-09-10}
