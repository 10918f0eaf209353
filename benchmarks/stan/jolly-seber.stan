data {
  int occasions;
  array[5] vector[occasions] totals;
  vector[2] N_prior;
}
parameters {
  simplex[occasions] entry;
  vector<lower=0, upper=1>[occasions - 1] phi;
  real<lower=0, upper=1> p;
}
model {
  vector[occasions] first = p * unmarked(entry, phi, p);
  target += dot_product(totals[1], log(first)) + after_first(totals, phi, p);
  target += never_caught(sum(totals[1]), sum(first), N_prior);
}
generated quantities {
  real N = total_rng(sum(totals[1]), p * sum(unmarked(entry, phi, p)), N_prior);
}
