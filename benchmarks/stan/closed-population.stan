data {
  real seen, captures, occasions;
  vector[2] N_prior;
}
parameters {
  real<lower=0, upper=1> p;
}
model {
  target += captures * log(p) + (seen * occasions - captures) * log1m(p);
  target += never_caught(seen, 1 - (1 - p) ^ occasions, N_prior);
}
generated quantities {
  real N = total_rng(seen, 1 - (1 - p) ^ occasions, N_prior);
}
