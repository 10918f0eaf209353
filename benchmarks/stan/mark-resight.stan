// The preset nicolette2008. The first year has no marks.
data {
  int years;
  array[years] int seen, resighted;
  vector[years] marked;
}
parameters {
  real<lower=9.75, upper=10.4> log_K;
  real<lower=0, upper=4> shape;
  real<lower=0, upper=1> r_share, first_share;
  real<lower=0> precision;
  vector<lower=log(append_row(0.03, fmax(marked[2:] / exp(log_K), 0.001))), upper=0>[years] log_P;
}
transformed parameters {
  real K = exp(log_K), r = 0.12 * r_share, sigma_process = inv_sqrt(precision);
}
model {
  log_K ~ normal(9.95, 0.1118);
  r_share ~ beta(6, 3.69);
  precision ~ student_t(0.002, 0, 1);
  log_P[1] ~ normal(log(1500 + (K - 1500) * first_share) - log_K, sigma_process);
  log_P[2:] ~ normal(log_P[:(years - 1)] + log1m(r * expm1(shape * log_P[:(years - 1)])), sigma_process);
  resighted[2:] ~ binomial(seen[2:], marked[2:] .* exp(-log_K - log_P[2:]));
}
