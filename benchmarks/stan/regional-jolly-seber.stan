// Every region is visited on every occasion. An occupied region's coordinate is the log of its expected count.
data {
  int occasions, found, empty;
  array[5] vector[occasions] totals;
  array[found] int seen;
}
transformed data {
  // Given as expressions, the offset and multiplier make Stan fail to start now and then.
  vector[found] counts = to_vector(seen), centre = log(counts), spread = inv_sqrt(counts + 1);
}
parameters {
  simplex[occasions] entry;
  vector<lower=0, upper=1>[occasions - 1] phi;
  real<lower=0, upper=1> p, omega;
  real mu;
  real<lower=0> precision;
  vector<offset=centre, multiplier=spread>[found] log_expected;
  vector[empty] standard;
}
transformed parameters {
  real sigma = inv_sqrt(precision);
}
model {
  vector[occasions] first = p * unmarked(entry, phi, p);
  real log_chance = log(sum(first));
  mu ~ normal(0, 10);
  precision ~ gamma(0.1, 0.1);
  log_expected ~ normal(mu + log_chance, sigma);
  standard ~ std_normal();
  seen ~ poisson_log(log_expected);
  target += found * log(omega) + sum(log(1 - omega + omega * exp(-exp(mu + log_chance + sigma * standard))));
  target += dot_product(totals[1], log(first) - log_chance) + after_first(totals, phi, p);
}
generated quantities {
  real N;
  {
    real chance = p * sum(unmarked(entry, phi, p)), unseen = sum(exp(log_expected)) * (1 - chance) / chance;
    for (rate in exp(mu + sigma * standard)) {
      if (bernoulli_logit_rng(logit(omega) - rate * chance)) unseen += rate * (1 - chance);
    }
    N = sum(counts) + poisson_rng(fmin(unseen, 1e8));
  }
}
