/* The steps of esdirk.py for x' = A(t) x, where A is a band matrix. banded_period.py calls this.

   A band matrix has `n` rows of 2 `half` + 1 entries, with the diagonal one in the middle. */

enum { STAGES = 6 };

static long least(long a, long b) { return a < b ? a : b; }

/* Replace a band matrix by its LU factors, without pivoting. The pivots are kept as reciprocals. */
static void decompose(long n, long half, double *matrix) {
  const long width = 2 * half + 1;
  for (long k = 0; k < n; k++) {
    double *pivot = matrix + k * width + half;
    const long reach = least(half, n - 1 - k);
    *pivot = 1 / *pivot;
    for (long i = 1; i <= reach; i++) {
      double *below = pivot + i * (width - 1);
      const double multiplier = *below *= *pivot;
      for (long j = 1; j <= reach; j++) below[j] -= multiplier * pivot[j];
    }
  }
}

/* Put in x the solution for a `right`-hand side, from the `factors` that `decompose` has left. */
static void solve(long n, long half, const double *factors, const double *right, double *x) {
  const long width = 2 * half + 1;
  for (long i = 0; i < n; i++) {
    const double *diagonal = factors + i * width + half;
    double sum = right[i];
    for (long j = least(half, i); j > 0; j--) sum -= diagonal[-j] * x[i - j];
    x[i] = sum;
  }
  for (long i = n - 1; i >= 0; i--) {
    const double *diagonal = factors + i * width + half;
    double sum = x[i];
    for (long j = least(half, n - 1 - i); j > 0; j--) sum -= diagonal[j] * x[i + j];
    x[i] = sum * *diagonal;
  }
}

/* Put the product of a band matrix with x in y. */
static void multiply(long n, long half, const double *matrix, const double *x, double *y) {
  for (long i = 0; i < n; i++) {
    const double *diagonal = matrix + i * (2 * half + 1) + half;
    y[i] = 0;
    for (long j = -least(half, i); j <= least(half, n - 1 - i); j++) y[i] += diagonal[j] * x[i + j];
  }
}

/* Prepare the stages of some `steps` with their `lengths` h, for A = whole + excess part - rate.

   `matrices` holds the whole and then the part, for each stage of each step. The explicit first
   stage of a step is left with h A in `prepared`, and the others with the factors of 1 - gamma h A. */
void prepare(long steps, long n, long half, double gamma, double excess, double rate,
             const double *lengths, const double *matrices, double *prepared) {
  const long size = n * (2 * half + 1);
  for (long stage = 0; stage < steps * STAGES; stage++) {
    const double *whole = matrices + 2 * stage * size, *part = whole + size;
    double *matrix = prepared + stage * size;
    const int is_implicit = stage % STAGES != 0;
    const double scale = (is_implicit ? -gamma : 1) * lengths[stage / STAGES];
    for (long k = 0; k < size; k++) matrix[k] = scale * (whole[k] + excess * part[k]);
    for (long k = half; k < size; k += 2 * half + 1) matrix[k] += is_implicit - scale * rate;
    if (is_implicit) decompose(n, half, matrix);
  }
}

/* Put in `sum` the vector `start` plus the first `count` of the `slopes` times their `weights`. */
static void combine(long n, long count, const double *weights, const double *slopes,
                    const double *start, double *sum) {
  for (long i = 0; i < n; i++) sum[i] = start[i];
  for (long k = 0; k < count; k++)
    for (long i = 0; i < n; i++) sum[i] += weights[k] * slopes[k * n + i];
}

/* Take some `prepared` steps from the first of the `states`, and fill in the rest.

   `tableau` has the rows of the implicit stages, and then the weights of the estimate that is added
   to each step's row of `errors`. `slopes` is room for a vector for each stage. */
void advance(long steps, long n, long half, double gamma, const double (*tableau)[STAGES],
             const double *prepared, double *states, double *errors, double *slopes) {
  const long size = n * (2 * half + 1);
  for (long step = 0; step < steps; step++, prepared += STAGES * size, states += n, errors += n) {
    multiply(n, half, prepared, states, slopes); /* the slopes are all times the step's length */
    for (long stage = 1; stage < STAGES; stage++) {
      double *right = slopes + stage * n, *x = states + n;
      combine(n, stage, tableau[stage - 1], slopes, states, right);
      solve(n, half, prepared + stage * size, right, x);
      for (long i = 0; i < n; i++) right[i] = (x[i] - right[i]) / gamma;
    }
    combine(n, STAGES, tableau[STAGES - 1], slopes, errors, errors);
  }
}
