// Beverton-Holt under the preset nicolette2008, with each precision's hyperparameter integrated out.
// Each state is measured from a precision-weighted mean of its forecast and its count, or if centred from its count.
data {
  int years, centred;
  vector[years] y;
}
parameters {
  real<offset=5.042905, multiplier=0.5157> log_K;
  real<lower=1, upper=15> lambda;
  vector<lower=0>[2] precision;
  vector[years] z;
}
model {
  vector[years] n, forecast;
  real spread = centred ? 0.2 : inv_sqrt(sum(precision));
  if (centred) {
    n = y + spread * z;
    forecast = append_row(log_K, n[:(years - 1)] + log(lambda) - log1p((lambda - 1) * exp(n[:(years - 1)] - log_K)));
  } else {
    real share = precision[1] / sum(precision), log_lambda = log(lambda);
    vector[years] shift = (1 - share) * y + spread * z;
    for (t in 1:years) {
      forecast[t] = t == 1 ? log_K : n[t - 1] + log_lambda - log1p((lambda - 1) * exp(n[t - 1] - log_K));
      n[t] = share * forecast[t] + shift[t];
    }
  }
  log_K ~ normal(5.042905, 0.5157);
  lambda ~ lognormal(1.17, 0.3878);
  for (each in precision) target += log(gamma_p(1.5, 2 * square(each))) - 3 * log(each);
  target += normal_lupdf(n | forecast, inv_sqrt(precision[1])) + years * log(spread);
  y ~ normal(n, inv_sqrt(precision[2]));
}
generated quantities {
  real K = exp(log_K), sigma_process = inv_sqrt(precision[1]), sigma_obs = inv_sqrt(precision[2]);
}
