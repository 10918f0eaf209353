// The pattern misjudged_states by the forward algorithm, over the distinct histories and the two living states.
data {
  int records;
  int occasions;
  array[records, occasions] int events;
  array[records] int first;
  array[records] int last;
  vector[records] counts;
}
parameters {
  real<lower=0, upper=1> pi_b;
  real<lower=0, upper=1> phi_b;
  real<lower=0, upper=1> phi_r;
  real<lower=0, upper=1> rest;
  real<lower=0, upper=1> breed;
  real<lower=0, upper=1> p_b;
  real<lower=0, upper=1> p_r;
  real<lower=0, upper=1> sure_b;
  real<lower=0, upper=1> sure_r;
}
model {
  matrix[2, 2] moved = [[phi_b * (1 - rest), phi_b * rest], [phi_r * breed, phi_r * (1 - breed)]];
  array[3] vector[2] told = {[sure_b, 0]', [0, sure_r]', [1 - sure_b, 1 - sure_r]'};
  array[4] matrix[2, 2] step;
  array[3] row_vector[2] opening;
  step[1] = diag_post_multiply(moved, [1 - p_b, 1 - p_r]');
  for (e in 1:3) {
    step[e + 1] = diag_post_multiply(moved, [p_b, p_r]' .* told[e]);
    opening[e] = [pi_b, 1 - pi_b] .* told[e]';
  }
  array[occasions] vector[2] chi;
  chi[occasions] = [1, 1]';
  for (back in 1:(occasions - 1)) chi[occasions - back] = [1 - phi_b, 1 - phi_r]' + step[1] * chi[occasions - back + 1];
  vector[records] chance;
  for (h in 1:records) {
    row_vector[2] a = opening[events[h, first[h]]];
    for (t in (first[h] + 1):last[h]) a = a * step[events[h, t] + 1];
    chance[h] = a * chi[last[h]];
  }
  target += dot_product(counts, log(chance));
}
