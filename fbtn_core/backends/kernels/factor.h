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
    for (index_t first = 0; first < f->size; first += 4) {
        const index_t last = first + 4 < f->size ? first + 4 : f->size;
        const double *rows[4];
        double factors[4];
        int any = 0;
        for (index_t i = first; i < last; i++) {
            const double *row = factor_row(f, i), solved = b[i] *= 1 / row[i];
            for (index_t k = i + 1; k < last; k++) b[k] -= solved * row[k];
            rows[i - first] = row + last, factors[i - first] = -solved, any |= solved != 0;
        }
        if (any && last < f->size) add_four_rows(f->size - last, b + last, factors, rows);
    }
}

/* Overwrites y with the solution of R x = y. */
static void factor_backward(const Factor *f, double *y) {
    for (index_t last = f->size; last > 0; last -= 4) {
        const double *rows[4];
        double sums[4];
        for (int k = 0; k < 4; k++) rows[k] = factor_row(f, last > k ? last - 1 - k : 0) + last;
        four_dots(f->size - last, y + last, rows, sums);
        for (index_t k = 0, i = last - 1; k < 4 && i >= 0; k++, i--) {
            const double *row = factor_row(f, i);
            for (index_t j = last - 1; j > i; j--) sums[k] += row[j] * y[j];
            y[i] = (y[i] - sums[k]) * (1 / row[i]);
        }
    }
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
