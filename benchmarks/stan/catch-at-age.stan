// The cohorts' log sizes are integrated out, and M and q are sampled as total mortality and fishing's share of it.
data {
  int cells, cohorts, ages;
  array[cells] int age;
  vector[cells] y, effort, years_before;
  matrix[cells, ages] effort_before;
  matrix[cohorts, cells] member;
  vector[2] M_prior, q_prior;
  real size_spread;
}
transformed data {
  vector[cohorts] seen = member * rep_vector(1, cells);
}
parameters {
  real<offset=-0.5, multiplier=0.1> log_total;
  real logit_share;
  real<lower=0> sigma, sigma_delta;
  vector[ages] z;
}
transformed parameters {
  real M = exp(log_total) * inv_logit(-logit_share);
  real q = exp(log_total) * inv_logit(logit_share) / (mean(effort) * mean(exp(sigma_delta * (z - z[ages]))));
}
model {
  vector[ages] by_age = q * exp(sigma_delta * (z - z[ages]));
  vector[cells] fishing = by_age[age] .* effort, total = M + fishing;
  vector[cells] errors = y + M * years_before + effort_before * by_age - log(fishing ./ total) - log1m_exp(-total);
  vector[cohorts] pooled = square(sigma) + seen * square(size_spread);
  target += normal_lupdf(log(M) | M_prior[1], M_prior[2]) + normal_lupdf(log(q) | q_prior[1], q_prior[2]);
  sigma ~ gamma(2, 4);
  sigma_delta ~ normal(0, 0.3);
  z ~ std_normal();
  target += -(cells - cohorts) * log(sigma) - sum(log(pooled)) / 2;
  target += -(dot_self(errors) - square(size_spread) * sum(square(member * errors) ./ pooled)) / (2 * square(sigma));
}
