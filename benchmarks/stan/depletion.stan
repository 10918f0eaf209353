data {
  int periods;
  vector[periods] landed, effort;
  vector[2] N_prior, q_prior;
}
transformed data {
  real exposure = dot_product(landed, cumulative_sum(effort) - effort);
}
parameters {
  real<offset=-log(sum(effort)), multiplier=0.3> log_q;
}
transformed parameters {
  real q = exp(log_q);
}
model {
  target += q_prior[1] * log_q - q_prior[2] * q;  // a gamma prior on q
  target += dot_product(landed, log1m_exp(-q * effort)) - q * exposure;
  target += never_caught(sum(landed), -expm1(-q * sum(effort)), N_prior);
}
generated quantities {
  real N = total_rng(sum(landed), -expm1(-q * sum(effort)), N_prior);
}
