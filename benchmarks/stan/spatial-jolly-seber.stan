// Stan is handed the package's table of integrals over log sigma, and is not charged for making it.
data {
  int occasions, scales, tallies, regions;
  array[5] vector[occasions] totals;
  vector[2] N_prior, sigma_prior;
  real start, step;
  vector[scales] level;
  array[scales] matrix[tallies, regions] profile_of;
  vector[tallies] counts;
}
parameters {
  simplex[occasions] entry;
  vector<lower=0, upper=1>[occasions - 1] phi;
  real<lower=0, upper=1> p;
  real<offset=sigma_prior[1], multiplier=0.1> log_sigma;
  simplex[regions] centres;
}
model {
  vector[occasions] first = p * unmarked(entry, phi, p);
  vector[tallies] mixed = rep_vector(0, tallies);
  real place = (log_sigma - start) / step;
  int row = 0;
  while (row + 3 <= place && row + 6 < scales) row += 1;
  for (i in 0:5) {
    real weight = 1;
    for (j in 0:5) if (j != i) weight *= (place - row - j) / (i - j);
    mixed += profile_of[row + i + 1] * (weight * centres);
    target += weight * level[row + i + 1];
  }
  log_sigma ~ normal(sigma_prior[1], sigma_prior[2]);
  target += dot_product(counts, log(mixed));
  target += dot_product(totals[1], log(first)) + after_first(totals, phi, p);
  target += never_caught(sum(totals[1]), sum(first), N_prior);
}
generated quantities {
  real sigma = exp(log_sigma);
  real N = total_rng(sum(totals[1]), p * sum(unmarked(entry, phi, p)), N_prior);
}
