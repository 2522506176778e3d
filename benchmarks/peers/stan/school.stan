// The boarding school, by RK4 at half a day. The parameters are logs: beta, gamma and the size.
data {
  int T;
  real N;
  array[T] int in_bed;
  vector[3] centre;
}
parameters {
  vector<offset=centre>[3] logs;
}
model {
  real beta = exp(logs[1]) / N;
  real gamma = exp(logs[2]);
  vector[T] ill;
  real s = N - 1;
  real i = 1;
  for (n in 1:(2 * T)) {
    real a = beta * s * i;
    real j = i + 0.25 * (a - gamma * i);
    real b = beta * (s - 0.25 * a) * j;
    real k = i + 0.25 * (b - gamma * j);
    real c = beta * (s - 0.25 * b) * k;
    real l = i + 0.5 * (c - gamma * k);
    real gained = (a + 2 * (b + c) + beta * (s - 0.5 * c) * l) / 12;
    s -= gained;
    i += gained - gamma * (i + 2 * (j + k) + l) / 12;
    if (n % 2 == 0) {
      ill[n %/% 2] = i;
    }
  }
  logs ~ normal([0, 0, 2], 1);
  in_bed ~ neg_binomial_2(ill, exp(logs[3]));
}
