data {
  int years;
  vector[years] n;
  vector[2] K_prior;
  vector[1] sigma_prior;
}
parameters {
  real<lower=0> r, shape, sigma;
  real<offset=K_prior[1], multiplier=K_prior[2]> log_K;
}
model {
  r ~ normal(0, 1);
  shape ~ gamma(2, 2);
  sigma ~ normal(0, sigma_prior[1]);
  log_K ~ normal(K_prior[1], K_prior[2]);
  n[2:] - n[:(years - 1)] ~ normal(-r / shape * expm1(shape * (n[:(years - 1)] - log_K)), sigma);
}
generated quantities {
  real K = exp(log_K);
}
