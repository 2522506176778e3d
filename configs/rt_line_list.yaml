# Rt today, from a list of cases by the onset of their symptoms, of which the latest are not yet in.
extends: rt.yaml
data: {path: inputs/line_list.csv, line_list: cases, time: onset, reported_on: reported}
population: 400_000
parameters: {delay: 5, delay_sd: 2.5}
predict: {horizon: 7}
