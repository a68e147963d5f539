/* Runs one short program of row operations at every node. See blocks.py. */

enum { ADD_PRODUCT, SUBTRACT_PRODUCT, MULTIPLY, INVERT };
enum { CHUNK = 256 }; /* nodes at a time, so that their rows stay in the cache */

void run(long n, long length, const long (*program)[4], double *target, const double *left,
         const double *right) {
  for (long start = 0; start < n; start += CHUNK) {
    const long count = n - start < CHUNK ? n - start : CHUNK;
    for (long step = 0; step < length; step++) {
      double *restrict t = target + program[step][1] * n + start;
      const double *restrict a = left + program[step][2] * n + start;
      const double *restrict b = right + program[step][3] * n + start;
      switch (program[step][0]) {
      case ADD_PRODUCT:
        for (long i = 0; i < count; i++) t[i] += a[i] * b[i];
        break;
      case SUBTRACT_PRODUCT:
        for (long i = 0; i < count; i++) t[i] -= a[i] * b[i];
        break;
      case MULTIPLY:
        for (long i = 0; i < count; i++) t[i] *= a[i];
        break;
      case INVERT: /* a zero pivot only makes a poor Newton step */
        for (long i = 0; i < count; i++) t[i] = 1 / (t[i] + (t[i] == 0));
        break;
      }
    }
  }
}
