// Constant survival, from the days known to be survived and the failures by the length of their last interval.
data {
  int longest;
  real survived;
  vector[longest] failures;
}
parameters {
  real<lower=0, upper=1> phi;
}
model {
  target += survived * log(phi) + dot_product(failures, log1m_exp(linspaced_vector(longest, 1, longest) * log(phi)));
}
