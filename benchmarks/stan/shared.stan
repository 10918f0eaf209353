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

  // A total under a negative binomial prior, given as its mean and size, summed out and drawn back.
  real never_caught(real seen, real chance, vector prior) {
    return -(seen + prior[2]) * log1p(prior[1] / prior[2] * chance);
  }
  real total_rng(real seen, real chance, vector prior) {
    return seen + neg_binomial_rng(seen + prior[2], (prior[2] / prior[1] + chance) / (1 - chance));
  }
}
