// Influenza by age, by RK4 at one day. The state is in shares of each group. The parameters are logs:
// beta, the share infected, each group's share reported, and the size.
data {
  int T;
  int G;
  vector[G] people;
  matrix[G, G] contacts;
  array[G, T] int cases;
  vector[G + 3] centre;
}
transformed data {
  array[4] real weight = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6};
  array[3] real ahead = {0.5, 0.5, 1.0};
}
parameters {
  vector<offset=centre>[G + 3] logs;
}
model {
  matrix[G, G] rates = exp(logs[1]) * contacts;
  // Each is (S, E, I) by group: at the day's start, at a stage of RK4, and summed over the stages.
  array[3, G] real y = {rep_array(1 - exp(logs[2]), G), rep_array(0, G), rep_array(exp(logs[2]), G)};
  array[G, T] real onsets = rep_array(0, G, T);
  for (day in 0:(7 * T - 1)) {
    array[3, G] real stage = y;
    array[3, G] real next = y;
    for (k in 1:4) {
      array[G] real ill = stage[3];
      for (g in 1:G) {
        real force = rates[g, 1] * ill[1];
        for (h in 2:G) {
          force += rates[g, h] * ill[h];
        }
        real infection = force * stage[1, g];
        real onset = stage[2, g] / 1.5;
        real rise = onset - ill[g] / 2.5;
        next[1, g] -= weight[k] * infection;
        next[2, g] += weight[k] * (infection - onset);
        next[3, g] += weight[k] * rise;
        onsets[g, day %/% 7 + 1] += weight[k] * onset;
        if (k < 4) {
          stage[1, g] = y[1, g] - ahead[k] * infection;
          stage[2, g] = y[2, g] + ahead[k] * (infection - onset);
          stage[3, g] = y[3, g] + ahead[k] * rise;
        }
      }
    }
    y = next;
  }
  logs[1:2] ~ normal([log(0.04), -11], [0.5, 2]);
  logs[3:(G + 2)] ~ normal(-4, 1);
  logs[G + 3] ~ normal(2, 1);
  for (g in 1:G) {
    cases[g] ~ neg_binomial_2(people[g] * exp(logs[2 + g]) * to_vector(onsets[g]), exp(logs[G + 3]));
  }
}
