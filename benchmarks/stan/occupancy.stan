// Occupancy with the sites' states summed out. The sites with a detection take two vectorised terms.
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
transformed data {  // the sites are in order, with those that had a detection first
  int found = sum(least), rows_found = sum(least[site]);
  array[rows_found] int y_found = y[1:rows_found];
  matrix[rows_found, detection_terms] design_found = detection_design[1:rows_found];
  matrix[rows - rows_found, detection_terms] design_empty = detection_design[rows_found + 1:rows];
  matrix[found, state_terms] state_found = state_design[1:found];
  matrix[sites - found, state_terms] state_empty = state_design[found + 1:sites];
  vector[rows - rows_found] ones = rep_vector(1, rows - rows_found);
  array[rows - rows_found] int columns = linspaced_int_array(rows - rows_found, 1, rows - rows_found);
  array[sites - found + 1] int starts = rep_array(1, sites - found + 1);
  for (v in rows_found + 1:rows) starts[site[v] - found + 1] = v - rows_found + 1;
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
  target += bernoulli_logit_glm_lpmf(y_found | design_found, 0, b);
  target += bernoulli_logit_glm_lpmf(1 | state_found, 0, a);
  vector[sites - found] psi = inv_logit(state_empty * a);
  vector[sites - found] log_missed = csr_matrix_times_vector(sites - found, rows - rows_found, ones, columns, starts,
                                                             log1m_inv_logit(design_empty * b));
  target += log1p(psi .* expm1(log_missed));
}
generated quantities {
  vector[state_terms] beta_psi = state_unscale * (state_prior[1]' + a_offset);
  vector[detection_terms] beta_p = detection_unscale * (detection_prior[1]' + b_offset);
}
