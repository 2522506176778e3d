// Regions with weekly walks. The parameters are logs: typical, spread, pace, each region's knots in
// turn, the prevalences and the size. The data are strong, so the walks are centred.
functions {
  #include seir.stanfunctions
}
data {
  int K;
  int T;
  int G;
  vector[G] people;
  array[2 * T + 1] int left;   // The knot before each half day,
  vector[2 * T + 1] share;     // and the share of the way to the next one.
  array[G, T] int cases;
  vector[4 + G * (K + 1)] centre;
}
parameters {
  vector<offset=centre>[4 + G * (K + 1)] logs;
}
model {
  int D = rows(logs);
  logs[1:3] ~ normal([0.2, -1.5, -1.5], [0.3, 0.5, 0.5]);
  logs[(D - G):(D - 1)] ~ normal(-8.5, 1);
  logs[D] ~ normal(3, 1);
  for (g in 1:G) {
    vector[K] walk = segment(logs, 4 + (g - 1) * K, K);
    vector[K] beta = exp(walk) / 4;
    vector[K] rise = append_row(beta[2:K] - beta[1:(K - 1)], 0);
    vector[T] onsets = daily_onsets(beta[left] + share .* rise[left], exp(logs[D - G - 1 + g]));
    target += normal_lupdf(walk[1] | logs[1], exp(logs[2]));
    target += normal_lupdf(walk[2:K] | walk[1:(K - 1)], exp(logs[3]));
    cases[g] ~ neg_binomial_2(people[g] / 3 * onsets, exp(logs[D]));
  }
}
