/* Linear interpolation from triangles to pixels. rasterising.py calls this.

   Each triangle tries the pixels of the box around it. A pixel is inside if its barycentric
   coordinates are positive, or so nearly that rounding leaves no holes along the edges. */

#include <math.h>
#include <stdint.h>

#define SLACK 1e-7

static double least(double a, double b) { return a < b ? a : b; }
static double most(double a, double b) { return a > b ? a : b; }

/* The first and the last of `count` pixels that lie between three coordinates. */
static int64_t first(double a, double b, double c, int64_t count) {
    return ceil(least(most(least(least(a, b), c) - SLACK, 0), count));
}
static int64_t last(double a, double b, double c, int64_t count) {
    return floor(least(most(most(most(a, b), c) + SLACK, -1), count - 1));
}

void interpolate(int64_t cell_count, const int64_t *cells, int64_t point_count,
                 const double *points, int64_t field_count, const double *values,
                 int64_t across, int64_t up, double *images) {
    for (int64_t cell = 0; cell < cell_count; cell++) {
        const int64_t *corners = cells + 3 * cell;
        const double *a = points + 2 * corners[0];
        const double *b = points + 2 * corners[1];
        const double *c = points + 2 * corners[2];
        double bx = b[0] - a[0], by = b[1] - a[1], cx = c[0] - a[0], cy = c[1] - a[1];
        double scale = 1 / (bx * cy - by * cx);
        if (!isfinite(scale)) continue;
        int64_t left = first(a[0], b[0], c[0], across), right = last(a[0], b[0], c[0], across);
        int64_t bottom = first(a[1], b[1], c[1], up), top = last(a[1], b[1], c[1], up);
        for (int64_t row = bottom; row <= top; row++) {
            for (int64_t column = left; column <= right; column++) {
                double x = column - a[0], y = row - a[1];
                double to_b = (x * cy - y * cx) * scale, to_c = (bx * y - by * x) * scale;
                if (least(least(to_b, to_c), 1 - to_b - to_c) < -SLACK) continue;
                for (int64_t field = 0; field < field_count; field++) {
                    const double *u = values + field * point_count;
                    double at_a = u[corners[0]];
                    images[(field * up + row) * across + column] =
                        at_a + to_b * (u[corners[1]] - at_a) + to_c * (u[corners[2]] - at_a);
                }
            }
        }
    }
}
