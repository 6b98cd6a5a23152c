/* Products with a compressed sparse matrix. */
#ifndef FBTN_SPARSE_H
#define FBTN_SPARSE_H

#include <stdint.h>

#include "budget.h"
#include "vectors.h"

enum { TILE = 32 }; /* mirroring tile by tile keeps the strided reads in the cache */

enum { SHORT_COLUMN = 8 }; /* entries; for fewer, one sum at a time is the faster */

/* Setting a vector loop up takes longer than the few scattered entries of a column do. */
#if defined(__GNUC__) && !defined(__clang__)
#define PLAIN_LOOPS __attribute__((optimize("no-tree-vectorize")))
#else
#define PLAIN_LOOPS
#endif

/* Adds A x to `image`. The columns of zeros in x are not read. */
PLAIN_LOOPS static void sparse_apply(index_t columns, const int32_t *starts, const int32_t *rows, const double *values,
                         const double *x, double *__restrict image) {
    for (index_t j = 0; j < columns; j++) {
        const double factor = x[j];
        if (factor != 0)
            for (index_t k = starts[j], end = starts[j + 1]; k < end; k++) image[rows[k]] += factor * values[k];
    }
}

PLAIN_LOOPS static void sparse_adjoint(index_t columns, const int32_t *starts, const int32_t *rows, const double *values,
                           const double *y, double *__restrict product) {
    if (starts[columns] - starts[0] > SHORT_COLUMN * columns) {
        for (index_t j = 0; j < columns; j++) product[j] = sparse_dot(starts[j + 1] - starts[j], values + starts[j], rows + starts[j], y);
        return;
    }
    for (index_t j = 0, k = starts[0]; j < columns; j++) {
        double sum = 0;
        for (const index_t end = starts[j + 1]; k < end; k++) sum += values[k] * y[rows[k]];
        product[j] = sum;
    }
}

/* A' diag(weights) A, for A stored by rows with ascending columns. `gram` is n by n and starts as zeros. */
PLAIN_LOOPS static void sparse_gram(index_t rows, const int32_t *starts, const int32_t *columns, const double *values,
                        const double *weights, index_t n, double *__restrict gram, Budget *budget) {
    for (index_t row = 0; row < rows; row++) {
        if (weights[row] == 0) continue;
        const double length = starts[row + 1] - starts[row];
        if (!spend(budget, length * length)) return;
        for (int32_t a = starts[row], end = starts[row + 1]; a < end; a++) {
            double *target = gram + columns[a] * n;
            const double factor = weights[row] * values[a];
            for (int32_t b = a; b < end; b++) target[columns[b]] += factor * values[b];
        }
    }
    for (index_t first = 0; first < n; first += TILE)
        for (index_t i = first + 1; i < n; i++)
            for (index_t j = first; j < first + TILE && j < i; j++) gram[i * n + j] = gram[j * n + i];
}

#endif
