// Half-normal distances in bands about points, whose counts are Poisson once the numbers are summed out.
data {
  int sites, state_terms, detection_terms, rows;
  matrix[sites, state_terms] state_design;
  matrix[rows, detection_terms] detection_design;
  matrix[state_terms, state_terms] state_unscale;
  matrix[detection_terms, detection_terms] detection_unscale;
  matrix[2, state_terms] state_prior;
  matrix[2, detection_terms] detection_prior;
  int bands;
  real covered;
  vector[bands + 1] edges;
  array[bands, sites] int counts;
}
parameters {
  vector[state_terms] a_offset;
  vector[detection_terms] b_offset;
}
model {
  vector[state_terms] a = state_prior[1]' + a_offset;
  vector[detection_terms] b = detection_prior[1]' + b_offset;
  a_offset ~ logistic(0, state_prior[2]);
  b_offset ~ logistic(0, detection_prior[2]);
  vector[sites] spread = 2 * exp(2 * (detection_design * b)), near = rep_vector(1, sites);
  vector[sites] scale = covered / square(edges[bands + 1]) * exp(state_design * a) .* spread;
  for (j in 1:bands) {
    vector[sites] far = exp(-square(edges[j + 1]) ./ spread);
    counts[j] ~ poisson(scale .* (near - far));
    near = far;
  }
}
generated quantities {
  vector[state_terms] beta_density = state_unscale * (state_prior[1]' + a_offset);
  vector[detection_terms] beta_sigma = detection_unscale * (detection_prior[1]' + b_offset);
}
