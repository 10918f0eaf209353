// The forward algorithm over the distinct histories, with the chances of being present and away as two numbers.
// Events: 1 is a live capture, and 2 a recovery in the interval before. The last occasion has only recoveries.
data {
  int records;
  int occasions;
  array[records, occasions] int events;
  array[records] int first;
  array[records] int last;
  vector[records] counts;
}
parameters {
  real<lower=0, upper=1> phi;
  real<lower=0, upper=1> reporting;
  real<lower=0, upper=1> p;
  real<lower=0, upper=1> fidelity;
}
model {
  real caught = phi * fidelity * p;
  real missed = phi * fidelity - caught;
  real left = phi * (1 - fidelity);
  real found = (1 - phi) * reporting;
  vector[occasions] chi = rep_vector(1 - found, occasions);
  real chi_away = 1 - found;
  for (back in 2:(occasions - 1)) {
    chi[occasions - back] = 1 - phi - found + missed * chi[occasions - back + 1] + left * chi_away;
    chi_away = 1 - phi - found + phi * chi_away;
  }
  vector[records] chance;
  for (h in 1:records) {
    real present = 1;
    real away = 0;
    for (t in (first[h] + 1):last[h]) {
      if (events[h, t] == 0) {
        away = away * phi + present * left;
        present *= missed;
      } else {
        present = events[h, t] == 1 ? present * caught : (present + away) * found;
        away = 0;
      }
    }
    chance[h] = events[h, last[h]] == 1 ? present * chi[last[h]] : present;
  }
  target += dot_product(counts, log(chance));
}
