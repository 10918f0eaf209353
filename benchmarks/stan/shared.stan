// Put before every program here.
functions {
  // The chance of being alive on each occasion and not caught before.
  vector unmarked(vector entry, vector phi, real p) {
    vector[rows(entry)] chance = entry;
    for (t in 2:rows(entry)) chance[t] += chance[t - 1] * (1 - p) * phi[t - 1];
    return chance;
  }

  // The histories after first capture. The totals' rows: first, recaught, missed, survived, released.
  real after_first(array[] vector totals, vector phi, real p) {
    int last = rows(phi) + 1;
    vector[last] vanishing = rep_vector(1, last);
    for (back in 1:(last - 1)) {
      int t = last - back;
      vanishing[t] = 1 - phi[t] + phi[t] * (1 - p) * vanishing[t + 1];
    }
    return sum(totals[2]) * log(p) + sum(totals[3]) * log1m(p) + dot_product(totals[4, :(last - 1)], log(phi))
      + dot_product(totals[5], log(vanishing));
  }

  // A total under a geometric prior with this mean, summed out and drawn back.
  real never_caught(real seen, real chance, real prior_mean) {
    return -(seen + 1) * log1p(prior_mean * chance);
  }
  real total_rng(real seen, real chance, real prior_mean) {
    return seen + neg_binomial_rng(seen + 1, (1 / prior_mean + chance) / (1 - chance));
  }
}
