// The forward algorithm over the distinct histories. A capture tells the state, so only the gaps need a vector.
data {
  int records;
  int occasions;
  int states;
  array[records, occasions] int events;
  array[records] int first;
  array[records] int last;
  vector[records] counts;
}
parameters {
  vector<lower=0, upper=1>[states] phi;
  vector<lower=0, upper=1>[states] p;
  array[states] simplex[states] psi;
}
model {
  matrix[states, states] moved;
  for (i in 1:states) moved[i] = phi[i] * psi[i]';
  matrix[states, states] quiet = diag_post_multiply(moved, 1 - p);
  matrix[states, states] seen = diag_post_multiply(moved, p);
  array[occasions] vector[states] chi;
  chi[occasions] = rep_vector(1, states);
  for (back in 1:(occasions - 1)) chi[occasions - back] = 1 - phi + quiet * chi[occasions - back + 1];
  vector[records] chance;
  for (h in 1:records) {
    row_vector[states] a;
    chance[h] = chi[last[h], events[h, last[h]]];
    for (t in (first[h] + 1):last[h]) {
      int before = events[h, t - 1];
      int now = events[h, t];
      if (now > 0) chance[h] *= before > 0 ? seen[before, now] : a * seen[ : , now];
      else a = before > 0 ? quiet[before] : a * quiet;
    }
  }
  target += dot_product(counts, log(chance));
}
