data {
  int periods;
  vector[periods] landed, effort;
  vector[2] N_prior, q_prior;
}
transformed data {
  real exposure = dot_product(landed, cumulative_sum(effort) - effort);
}
parameters {
  real<offset=q_prior[1], multiplier=0.3> log_q;
}
transformed parameters {
  real q = exp(log_q);
}
model {
  log_q ~ normal(q_prior[1], q_prior[2]);
  target += dot_product(landed, log1m_exp(-q * effort)) - q * exposure;
  target += never_caught(sum(landed), -expm1(-q * sum(effort)), N_prior[1]);
}
generated quantities {
  real N = total_rng(sum(landed), -expm1(-q * sum(effort)), N_prior[1]);
}
