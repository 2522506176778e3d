// The Piemonte diffusion. A day's infections and its removals are independent normals.
// The parameters are logs: the knots, gamma, nu and the two odds.
data {
  int K;
  int T;
  real N;
  array[T] int left;   // The knot before each step's start,
  vector[T] share;     // and the share of the way to the next one.
  vector[T] I;
  vector[T] R;
  vector[K + 4] centre;
}
transformed data {
  vector[T] S = N - I - R;
  vector[T - 1] contacts = S[:(T - 1)] .* I[:(T - 1)] / N;
  vector[2 * T - 2] moves = append_row(S[:(T - 1)] - S[2:], R[2:] - R[:(T - 1)]);
}
parameters {
  vector<offset=centre>[K + 4] logs;
}
model {
  vector[K] beta = exp(logs[1:K]);
  vector[K] rise = append_row(beta[2:K] - beta[1:(K - 1)], 0);
  real gamma = exp(logs[K + 1]);
  real nu = exp(logs[K + 2]);
  vector[3] start = N * softmax([0, logs[K + 3], logs[K + 4]]');
  vector[2] first = [beta[1] * start[1] * start[2] / N, gamma * start[2]]';
  vector[2 * T - 2] later = append_row(
    (beta[left[2:]] + share[2:] .* rise[left[2:]]) .* contacts, gamma * I[:(T - 1)]
  );
  logs[1:(K + 1)] ~ normal(0, 10);
  target += 0.01 * (logs[K + 2] - nu);
  logs[(K + 3):] ~ normal([-10.7038, -15.9959], [1.1936, 1.9517]);
  target += normal_lpdf([start[1] - S[1], R[1] - start[3]] | first, sqrt(first / nu));
  moves ~ normal(later, sqrt(later / nu));
}
