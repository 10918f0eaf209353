// Competing traps and a half-normal hazard, with the centres summed over the mask and N summed out.
data {
  int traps, cells, animals, occasions;
  real area;
  matrix[traps, cells] squares;
  matrix[cells, animals] own_squares;  // summed over each animal's captures
  array[animals] int captures;
  array[3] vector[2] priors;
}
parameters {
  real<lower=0> D, lambda0, scale;
}
transformed parameters {
  real sigma = scale * exp(priors[3, 1]);
}
model {
  real decay = -0.5 / square(sigma);
  vector[cells] hazard = lambda0 * (rep_row_vector(1, traps) * exp(decay * squares))';
  vector[cells] per_capture = hazard + log1m_exp(-hazard) - log(hazard) + log(lambda0);
  array[occasions] vector[cells] base;
  for (n in 1:occasions) base[n] = n * per_capture - occasions * hazard;
  for (i in 1:animals) target += log_sum_exp(base[captures[i]] + decay * own_squares[:, i]);
  target += animals * log(D) - D * area * (cells - sum(exp(-occasions * hazard)));
  D ~ lognormal(priors[1, 1], priors[1, 2]);
  lambda0 ~ lognormal(priors[2, 1], priors[2, 2]);
  scale ~ lognormal(0, priors[3, 2]);
}
