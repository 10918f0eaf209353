data {
  int occasions;
  array[5] vector[occasions] totals;
}
parameters {
  vector<lower=0, upper=1>[occasions - 1] phi;
  real<lower=0, upper=1> p;
}
model {
  target += after_first(totals, phi, p);
}
