// SEIR with a logistic fall. The parameters are logs: beta, left, pace, day, the prevalence and the size.
functions {
  #include seir.stanfunctions
}
data {
  int T;
  real N;
  array[T] int cases;
  vector[6] centre;
}
transformed data {
  vector[2 * T + 1] times = linspaced_vector(2 * T + 1, 0, T);
}
parameters {
  vector<offset=centre>[6] logs;
}
model {
  vector[6] x = exp(logs);
  vector[2 * T + 1] rate = x[1] * x[2] + x[1] * (1 - x[2]) * inv_logit(x[3] * (x[4] - times));
  logs ~ normal([-0.5, -1, -1.5, 3, -8.5, 3], [0.5, 0.5, 1, 0.5, 1, 1]);
  cases ~ neg_binomial_2(N / 3 * daily_onsets(rate, x[5]), x[6]);
}
