// The Piemonte ODE, by RK4 at half a day. The state is in shares of the population.
// The parameters are logs: the knots, gamma, tau and the two odds.
data {
  int K;
  int T;
  array[4 * T - 3] int left;   // The knot before each quarter day,
  vector[4 * T - 3] share;     // and the share of the way to the next one.
  vector[T] log_infected;
  vector[T] log_removed;
  vector[K + 4] centre;
}
parameters {
  vector<offset=centre>[K + 4] logs;
}
model {
  vector[K] beta = exp(logs[1:K]);
  real gamma = exp(logs[K + 1]);
  real odds_I = exp(logs[K + 3]);
  real odds_R = exp(logs[K + 4]);
  vector[K] rise = append_row(beta[2:K] - beta[1:(K - 1)], 0);
  vector[4 * T - 3] rate = beta[left] + share .* rise[left];
  vector[T] infected;
  vector[T] removed;
  real s = inv(1 + odds_I + odds_R);
  real i = odds_I * s;
  real r = odds_R * s;
  infected[1] = i;
  removed[1] = r;
  for (n in 1:(2 * T - 2)) {
    real a = rate[2 * n - 1] * s * i;
    real p = gamma * i;
    real j = i + 0.25 * (a - p);
    real b = rate[2 * n] * (s - 0.25 * a) * j;
    real q = gamma * j;
    real k = i + 0.25 * (b - q);
    real c = rate[2 * n] * (s - 0.25 * b) * k;
    real u = gamma * k;
    real l = i + 0.5 * (c - u);
    real gained = (a + 2 * (b + c) + rate[2 * n + 1] * (s - 0.5 * c) * l) / 12;
    real lost = (p + 2 * (q + u) + gamma * l) / 12;
    s -= gained;
    i += gained - lost;
    r += lost;
    if (n % 2 == 0) {
      infected[n %/% 2 + 1] = i;
      removed[n %/% 2 + 1] = r;
    }
  }
  logs[1:(K + 1)] ~ normal(0, sqrt(50));
  target += 0.01 * (logs[K + 2] - exp(logs[K + 2]));
  logs[(K + 3):] ~ normal([-10.7038, -15.9959], [1.1936, 1.9517]);
  log_infected ~ normal(log(infected), exp(-0.5 * logs[K + 2]));
  log_removed ~ normal(log(removed), exp(-0.5 * logs[K + 2]));
}
