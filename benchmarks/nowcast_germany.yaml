# COVID-19 admissions in Germany by the date of the positive test. nowcasts.py sets the days and the path.
extends: ../configs/rt.yaml
data: {path: triangle.csv, time: reference_date, reported_on: report_date, series: {cases: count}}
population: 83_000_000
priors: {weekday: "lognormal(0, 0.5)"}
predict: {window: 7}
