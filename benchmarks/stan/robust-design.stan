// Markov emigration, by the forward algorithm over the distinct histories of sessions. Within them, totals suffice.
data {
  int records;
  int occasions;
  array[records, occasions] int events;
  array[records] int first;
  array[records] int last;
  vector[records] counts;
  vector[occasions] visits;
  vector[occasions] seen;
  real captures;
}
parameters {
  real<lower=0, upper=1> phi;
  real<lower=0, upper=1> p;
  real<lower=0, upper=1> leave;
  real<lower=0, upper=1> stay_away;
}
model {
  vector[occasions] missed = exp(visits * log1m(p));
  matrix[2, 2] moved = phi * [[1 - leave, leave], [1 - stay_away, stay_away]];
  array[occasions] vector[2] chi;
  chi[occasions] = [1, 1]';
  for (back in 1:(occasions - 1)) {
    int t = occasions - back;
    chi[t] = 1 - phi + moved * [missed[t + 1] * chi[t + 1, 1], chi[t + 1, 2]]';
  }
  vector[records] chance;
  for (h in 1:records) {
    row_vector[2] a = [1, 0];
    for (t in (first[h] + 1):last[h]) {
      a *= moved;
      a = events[h, t] ? [a[1] * (1 - missed[t]), 0] : [a[1] * missed[t], a[2]];
    }
    chance[h] = a[1] * chi[last[h], 1];
  }
  target += dot_product(counts, log(chance)) - dot_product(seen, log1m(missed));
  target += captures * log(p) + (dot_product(seen, visits) - captures) * log1m(p);
}
generated quantities {
  vector[occasions] N;
  for (t in 1:occasions) N[t] = seen[t] + neg_binomial_rng(seen[t], expm1(-visits[t] * log1m(p)));
}
