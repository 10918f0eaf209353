// Constant rates and first breeding at one, with the package's normal approximation to the power 2/3 of next year's N.
// The marks enter through their totals: only the years from release to recapture, or to the end, matter.
data {
  int years;
  array[years] int counts;
  real broods, young, log_first;
  array[2] vector[years] recaught, never;  // for young and adults, by the years waited and by the years left
}
transformed data {
  vector[years] anchor = log(to_vector(counts) + 0.5);
}
parameters {
  real<lower=0, upper=1> phi_young, phi_adult, p;
  real<lower=0> fecundity, immigration;
  vector<offset=anchor, multiplier=0.1>[years] log_N;
}
model {
  int steps = years - 1;
  real newcomers = fecundity / 2 * phi_young + immigration, growth = phi_adult + newcomers;
  vector[steps] spread = (phi_adult * (1 - phi_adult) + newcomers) / square(growth) * exp(-log_N[:steps]);
  vector[steps] level = exp(2.0 / 3 * (log_N[:steps] + log(growth)));
  vector[years] waited = linspaced_vector(years, 0, steps) * log(phi_adult * (1 - p)) + log(p);
  vector[years] met = cumulative_sum(exp(waited));
  vector[2] first = [phi_young, phi_adult]';
  fecundity ~ normal(0, 10);
  immigration ~ normal(0, 1);
  log_N[1] ~ normal(log_first, 2);
  target += normal_lupdf(exp(2.0 / 3 * log_N[2:]) | level ./ (1 + spread / 9), 2.0 / 3 * level .* sqrt(spread));
  target += 2.0 / 3 * sum(log_N[2:]) + young * log(fecundity) - broods * fecundity;
  counts ~ poisson_log(log_N);
  for (age in 1:2) {
    target += dot_product(recaught[age], waited + log(first[age])) + dot_product(never[age], log1m(first[age] * met));
  }
}
