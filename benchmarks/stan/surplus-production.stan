// The preset meyer-millar1999, with log q integrated out, and the path centred or not.
data {
  int years, centred;
  vector[years] landed, y;
}
parameters {
  real<offset=5.6, multiplier=0.1> log_K;
  real<offset=-1.38, multiplier=0.1> log_r;
  real<offset=-5.8, multiplier=0.2> log_process;
  real<offset=-4.4, multiplier=0.2> log_observation;
  vector[years] z;
}
model {
  real rate = exp(log_r), sigma = exp(log_process / 2);
  vector[years] log_P, share = landed * exp(-log_K);
  if (centred) {
    log_P = y - y[1] + 0.05 * z;
    vector[years - 1] P = exp(log_P[:(years - 1)]);
    log_P ~ normal(append_row(0, log(P .* (1 + rate - rate * P) - share[:(years - 1)])), sigma);
  } else {
    log_P = sigma * z;
    for (t in 2:years) {
      real P = exp(log_P[t - 1]);
      log_P[t] += log(P * (1 + rate - rate * P) - share[t - 1]);
    }
    z ~ std_normal();
  }
  log_K ~ normal(5.042905, 0.5157);
  log_r ~ normal(-1.38, 0.51);
  target += -3.785518 * log_process - 0.010223 * exp(-log_process);
  target += -1.708603 * log_observation - 0.008613854 * exp(-log_observation);
  target += -(years - 1) * (log_observation + variance(y - log_P) * exp(-log_observation)) / 2;
}
generated quantities {
  real K = exp(log_K), r = exp(log_r), sigma_process = exp(log_process / 2), sigma_obs = exp(log_observation / 2);
}
