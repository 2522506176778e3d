# COVID-19 in New Orleans with an infection rate that may change from week to week.
extends: changing_rate.yaml
population: 436_126
time: {start: 2020-03-11, end: 2020-07-27}

data:
  source: jhu-us-confirmed
  where: {Admin2: Orleans, Province_State: Louisiana}
  series: {cases: diff(value)}

fit: {until: 50}
predict:
  backtest: {from: 2020-03-31}
