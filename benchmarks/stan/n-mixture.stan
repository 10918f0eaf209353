// An N-mixture summed by Horner's rule to 20 above each site's largest count, vectorised over the sites.
data {
  int sites, state_terms, detection_terms, rows;
  matrix[sites, state_terms] state_design;
  matrix[rows, detection_terms] detection_design;
  matrix[state_terms, state_terms] state_unscale;
  matrix[detection_terms, detection_terms] detection_unscale;
  matrix[2, state_terms] state_prior;
  matrix[2, detection_terms] detection_prior;
  array[rows] int y, site;
  array[sites] int least;
}
transformed data {
  vector[rows] ones = rep_vector(1, rows), counts = to_vector(y);
  vector[sites] largest = to_vector(least);
  array[rows] int columns = linspaced_int_array(rows, 1, rows);
  array[sites + 1] int starts = rep_array(1, sites + 1);
  array[20] vector[sites] ratios;
  for (v in 1:rows) starts[site[v] + 1] = v + 1;
  for (k in 1:20) {
    ratios[k] = inv(largest + k);
    for (v in 1:rows) ratios[k, site[v]] *= (largest[site[v]] + k) / (largest[site[v]] + k - y[v]);
  }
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
  vector[rows] logit_p = detection_design * b;
  vector[sites] log_rate = state_design * a;
  vector[sites] log_unseen = log_rate + csr_matrix_times_vector(sites, rows, ones, columns, starts, log1m_inv_logit(logit_p));
  vector[sites] unseen = exp(log_unseen), series = rep_vector(1, sites);
  for (k in 1:20) series = 1 + series .* unseen .* ratios[21 - k];
  target += dot_product(counts, logit_p) + dot_product(largest, log_unseen) - sum(exp(log_rate)) + sum(log(series));
}
generated quantities {
  vector[state_terms] beta_abundance = state_unscale * (state_prior[1]' + a_offset);
  vector[detection_terms] beta_p = detection_unscale * (detection_prior[1]' + b_offset);
}
