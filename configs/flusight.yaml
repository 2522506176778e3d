# Weekly hospital admissions with influenza in every US state, for one round of the FluSight hub:
#
#   epi predict configs/flusight.yaml --set data.path=FILE --set data.as_of=as_of \
#     --set predict.hub.reference_date=2025-01-11
#
# It is the model of admissions.yaml, for a file of admissions alone with the columns date, location, value.
extends: admissions.yaml
data:
  source: flusight-admissions
  target: null
  as_of: null
  absent: null
  series: {admissions: value, visits: null}

parameters: {visit_ratio: null, visit_factor: null}
derived: {visit_share: null, chance_and_rounding: null}
priors: {visit_ratio: null, visit_factor: null, visit_noise: null}
observe: {visits: null}

predict:
  hub:
    reference_date: 2025-05-31
    tasks: flusight-tasks
    model: epi-flusight
    targets: {admissions: wk inc flu hosp, visits: null}
