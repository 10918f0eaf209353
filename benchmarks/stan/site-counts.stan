// A path for each site. As in ours, Kalman's filter integrates out the paths and the sites' growth rates.
data {
  int sites, years;
  array[years] vector[sites] logs, present;
  vector[4] scales;
  vector[2] first;
}
parameters {
  real r;
  real<lower=0> sigma_r, sigma_common, sigma_process, sigma_obs;
  vector[years - 1] offsets;
}
model {
  vector[sites] level = rep_vector(first[1], sites), variance = rep_vector(square(first[2]), sites);
  vector[sites] response = zeros_vector(sites), information = response, pull = response;
  for (t in 1:years) {
    vector[sites] total = variance + square(sigma_obs), weight = present[t] ./ total, error = logs[t] - level;
    vector[sites] gain = variance .* weight, weighted = weight .* response;
    target += -0.5 * (dot_product(present[t], log(total)) + dot_product(weight, square(error)));
    information += weighted .* response;
    pull += weighted .* error;
    if (t < years) {
      level += gain .* error + (r + sigma_common * offsets[t]);
      response = (1 - gain) .* response + 1;
      variance = (1 - gain) .* variance + square(sigma_process);
    }
  }
  vector[sites] spread = 1 + square(sigma_r) * information;
  target += 0.5 * (square(sigma_r) * sum(square(pull) ./ spread) - sum(log(spread)));
  offsets ~ std_normal();
  r ~ std_normal();
  [sigma_r, sigma_common, sigma_process, sigma_obs] ~ normal(0, scales);
}
