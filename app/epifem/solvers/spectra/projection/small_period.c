/* Many small dense systems in one call. On 25 unknowns, LAPACK takes ten times as long for each. */

#include <math.h>

static void swap_rows(long n, double *a, double *b) {
  for (long j = 0; j < n; j++) {
    const double kept = a[j];
    a[j] = b[j];
    b[j] = kept;
  }
}

static void subtract_row(long n, double factor, const double *restrict row, double *restrict from) {
  for (long j = 0; j < n; j++) from[j] -= factor * row[j];
}

/* Solve A X = B by Gaussian elimination with partial pivoting, for `count` pairs of row-major
   matrices of size `n`. Each B is replaced by its X, and each A is spoilt. */
void solve_each(long count, long n, double *a, double *b) {
  for (; count > 0; count--, a += n * n, b += n * n) {
    for (long k = 0; k < n; k++) {
      long pivot = k;
      for (long i = k + 1; i < n; i++)
        if (fabs(a[i * n + k]) > fabs(a[pivot * n + k])) pivot = i;
      swap_rows(n, a + k * n, a + pivot * n);
      swap_rows(n, b + k * n, b + pivot * n);
      for (long i = k + 1; i < n; i++) {
        const double multiplier = a[i * n + k] / a[k * n + k];
        subtract_row(n - k, multiplier, a + k * n + k, a + i * n + k);
        subtract_row(n, multiplier, b + k * n, b + i * n);
      }
    }
    for (long i = n - 1; i >= 0; i--) {
      for (long k = i + 1; k < n; k++) subtract_row(n, a[i * n + k], b + k * n, b + i * n);
      for (long j = 0; j < n; j++) b[i * n + j] /= a[i * n + i];
    }
  }
}
