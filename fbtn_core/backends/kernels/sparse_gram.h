/* A' diag(weights) A as a dense matrix, for A stored by rows with ascending column indices. */
#ifndef FBTN_SPARSE_GRAM_H
#define FBTN_SPARSE_GRAM_H

#include <stdint.h>

#include "budget.h"
#include "vectors.h"

enum { TILE = 32 }; /* mirroring tile by tile keeps the strided reads in the cache */

/* `gram` is n by n and starts as zeros. */
static void sparse_gram(index_t rows, const int32_t *starts, const int32_t *columns, const double *values,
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
