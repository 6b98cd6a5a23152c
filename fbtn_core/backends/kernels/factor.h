/* A Cholesky factor R'R, stored by rows, that gains and loses a column in O(size²). */
#ifndef FBTN_FACTOR_H
#define FBTN_FACTOR_H

#include <math.h>
#include <string.h>

#include "budget.h"
#include "vectors.h"

typedef struct {
    double *entries;
    index_t size, stride;
} Factor;

enum { PANEL = 16 }; /* rows that are eliminated together, to reuse what is in the cache */

static double *factor_row(const Factor *f, index_t i) { return f->entries + i * f->stride; }

/* A pivot that rounding has pushed below its floor is raised to it. */
static double pivot_root(double pivot, double floor) { return sqrt(pivot > floor ? pivot : floor); }

/* Factorises in place the upper triangle that the caller has written to the rows. */
WIDE static void factor_compute(Factor *f, const double *floors, Budget *budget) {
    const index_t n = f->size;
    for (index_t first = 0; first < n; first += PANEL) {
        const index_t last = first + PANEL < n ? first + PANEL : n;
        if (!spend(budget, (double)PANEL * (double)last * (double)(n - first))) return;
        for (index_t k = 0; k < first; k += 4)
            for (index_t i = first; i < last; i++) {
                const double *rows[4];
                double factors[4];
                for (int j = 0; j < 4; j++) rows[j] = factor_row(f, k + j) + i, factors[j] = -rows[j][0];
                if (factors[0] == 0 && factors[1] == 0 && factors[2] == 0 && factors[3] == 0) continue;
                add_four_rows(n - i, factor_row(f, i) + i, factors, rows);
            }
        for (index_t i = first; i < last; i++) {
            double *row = factor_row(f, i);
            for (index_t k = first; k < i; k++) add_row(n - i, row + i, -factor_row(f, k)[i], factor_row(f, k) + i);
            row[i] = pivot_root(row[i], floors[i]);
            const double inverse = 1 / row[i];
            for (index_t j = i + 1; j < n; j++) row[j] *= inverse;
        }
    }
}

/* Overwrites b with the solution of R'y = b. Four rows go together, since each waits for the one before. */
static void factor_forward(const Factor *f, double *b) {
    index_t i = 0;
    for (; i + 4 <= f->size; i += 4) {
        const double *p = factor_row(f, i) + i, *q = p + f->stride, *r = q + f->stride, *s = r + f->stride;
        const double y0 = b[i] * (1 / p[0]);
        const double y1 = (b[i + 1] - y0 * p[1]) * (1 / q[1]);
        const double y2 = (b[i + 2] - y0 * p[2] - y1 * q[2]) * (1 / r[2]);
        const double y3 = (b[i + 3] - y0 * p[3] - y1 * q[3] - y2 * r[3]) * (1 / s[3]);
        b[i] = y0, b[i + 1] = y1, b[i + 2] = y2, b[i + 3] = y3;
        if (y0 == 0 && y1 == 0 && y2 == 0 && y3 == 0) continue;
        add_four_rows(f->size - i - 4, b + i + 4, (double[]){-y0, -y1, -y2, -y3}, (const double *[]){p + 4, q + 4, r + 4, s + 4});
    }
    for (; i < f->size; i++) {
        const double *row = factor_row(f, i), solved = b[i] *= 1 / row[i];
        for (index_t k = i + 1; k < f->size; k++) b[k] -= solved * row[k];
    }
}

/* Overwrites y with the solution of R x = y. */
static void factor_backward(const Factor *f, double *y) {
    index_t i = f->size;
    for (double sums[4]; i >= 4; i -= 4) {
        const double *p = factor_row(f, i - 4) + i - 4, *q = p + f->stride, *r = q + f->stride, *s = r + f->stride;
        four_dots(f->size - i, y + i, (const double *[]){p + 4, q + 4, r + 4, s + 4}, sums);
        const double x3 = (y[i - 1] - sums[3]) * (1 / s[3]);
        const double x2 = (y[i - 2] - (sums[2] + x3 * r[3])) * (1 / r[2]);
        const double x1 = (y[i - 3] - (sums[1] + x3 * q[3] + x2 * q[2])) * (1 / q[1]);
        const double x0 = (y[i - 4] - (sums[0] + x3 * p[3] + x2 * p[2] + x1 * p[1])) * (1 / p[0]);
        y[i - 4] = x0, y[i - 3] = x1, y[i - 2] = x2, y[i - 1] = x3;
    }
    while (i--) y[i] = (y[i] - dot(f->size - i - 1, factor_row(f, i) + i + 1, y + i + 1)) * (1 / factor_row(f, i)[i]);
}

/* Appends a row and column to the factorised matrix. Overwrites `column`. */
static void factor_append(Factor *f, double *column, double diagonal, double floor) {
    const index_t n = f->size;
    factor_forward(f, column);
    for (index_t i = 0; i < n; i++) factor_row(f, i)[n] = column[i];
    factor_row(f, n)[n] = pivot_root(diagonal - dot(n, column, column), floor);
    f->size++;
}

/* Removes a row and column; Givens rotations make the factor triangular again. */
static void factor_remove(Factor *f, index_t gone) {
    const index_t n = --f->size;
    for (index_t i = 0; i <= n; i++) {
        const index_t from = i > gone ? i : gone + 1;
        memmove(factor_row(f, i) + from - 1, factor_row(f, i) + from, (size_t)(n + 1 - from) * sizeof(double));
    }
    for (index_t i = gone; i < n; i++) {
        double *upper = factor_row(f, i) + i, *lower = factor_row(f, i + 1) + i;
        const double length = sqrt(*upper * *upper + *lower * *lower);
        rotate_rows(n - i, upper, lower, *upper / length, *lower / length);
    }
}

#endif
