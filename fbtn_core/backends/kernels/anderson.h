/* Anderson extrapolation: the affine combination of a few iterates whose steps cancel best. */
#ifndef FBTN_ANDERSON_H
#define FBTN_ANDERSON_H

#include "factor.h"

enum { DEPTH = 5 }; /* steps that are combined */

/* `steps` holds DEPTH vectors of length n, the oldest first. Adds the way from the last iterate to
 * the combination to `x`, and returns whether there is one. */
static int extrapolate(index_t n, const double *steps, double *x, Budget *budget) {
    double entries[DEPTH * DEPTH], floors[DEPTH], shares[DEPTH], sum = 0, earlier = 0;
    Factor factor = {entries, DEPTH, DEPTH};
    for (index_t i = 0; i < DEPTH; i++) {
        for (index_t j = i; j < DEPTH; j++) entries[i * DEPTH + j] = dot(n, steps + i * n, steps + j * n);
        floors[i] = 1e-14 * entries[i * DEPTH + i], shares[i] = 1;
    }
    factor_compute(&factor, floors, budget);
    factor_forward(&factor, shares);
    factor_backward(&factor, shares);
    for (index_t i = 0; i < DEPTH; i++) sum += shares[i];
    if (!isfinite(sum) || sum == 0) return 0;
    for (index_t i = 1; i < DEPTH; i++) {
        earlier += shares[i - 1] / sum;
        add_row(n, x, -earlier, steps + i * n);
    }
    return 1;
}

#endif
