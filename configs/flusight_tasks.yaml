# All five of the FluSight hub's targets, from its own file of admissions and emergency visits:
#
#   epi predict configs/flusight_tasks.yaml --set data.path=time-series.csv \
#     --set predict.hub.tasks=tasks.json --set predict.hub.reference_date=2026-01-10
extends: admissions.yaml
predict:
  series: [admissions, visits]
  hub:
    model: epi-flusight
    targets:
      admissions: wk inc flu hosp
      visits: wk inc flu prop ed visits
      peak_size: {name: peak inc flu hosp, value: peak(admissions)}
      peak_week: {name: peak week inc flu hosp, value: peak_time(admissions)}
      change:
        name: wk flu hosp rate change
        value: admissions - at_horizon(admissions, -1)
        # The hub's thresholds are per 100,000 people, for the horizons 0 to 3. The first that holds counts.
        categories:
          stable: abs(change) < max(10, people / 100_000 * by_horizon(0.3, 0.5, 0.7, 1))
          large_increase: change >= people / 100_000 * by_horizon(1.7, 3, 4, 5)
          large_decrease: -change >= people / 100_000 * by_horizon(1.7, 3, 4, 5)
          increase: change > 0
          decrease: change < 0
