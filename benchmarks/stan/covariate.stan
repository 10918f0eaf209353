// Survival on one covariate, with constant recapture. The chance of never being seen again then has a closed form, so
// the cost is that of the animals, and not of the animals times the occasions.
data {
  int records;
  vector[records] counts, mass, survived, left;
  real centre, spread, recaught;
}
parameters {
  vector<multiplier=0.03>[2] scaled;
  real<lower=0, upper=1> p;
}
model {
  vector[records] phi = inv_logit(scaled[1] + scaled[2] / spread * mass), log_phi = log(phi);
  vector[records] passing = exp(left .* (log_phi + log1m(p)));
  scaled ~ logistic(0, [1, 0.6]);
  target += dot_product(survived, log_phi) + recaught * log(p) + (sum(survived) - recaught) * log1m(p);
  target += dot_product(counts, log(passing + (1 - passing) .* (1 - phi) ./ (1 - phi * (1 - p))));
}
generated quantities {
  vector[2] beta_phi = [scaled[1] - scaled[2] / spread * centre, scaled[2] / spread]';
}
