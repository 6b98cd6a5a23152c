/* One pivoting problem per output, all cut from one dense Hessian. */
#ifndef FBTN_OUTPUTS_H
#define FBTN_OUTPUTS_H

#include "pivoting.h"

/* Moves to the point `other` if that is the lower, as a neighbour's solution along a path is. */
static int moves_to(Model *m, const double *other, double *__restrict change) {
    const index_t n = m->n;
    double rise = 0;
    memset(change, 0, (size_t)n * sizeof(double));
    for (index_t j = 0; j < n; j++) {
        if (other[j] < m->pieces.lower[j] || other[j] > m->pieces.upper[j]) return 0;
        if (other[j] == m->x[j]) continue;
        add_row(n, change, other[j] - m->x[j], m->hessian + j * n);
        change[j] += (other[j] - m->x[j]) * m->pieces.ridge[j];
    }
    for (index_t j = 0; j < n; j++)
        rise += (other[j] - m->x[j]) * (m->gradient[j] + change[j] / 2) + piece_change(&m->pieces, j, m->x[j], other[j]);
    if (!(rise < 0)) return 0;
    for (index_t j = 0; j < n; j++) m->x[j] = other[j], m->gradient[j] += change[j];
    return 1;
}

/* `whole` holds all the entries, in runs that `starts` delimits, and a Hessian of order `order`.
 * Returns 1 if every run reached the goal, 0 if not, and -1 if memory ran out. */
static int minimise_outputs(Model *whole, const double *table, index_t order, const index_t *column,
                            const double *scale, const index_t *starts, index_t outputs) {
    const size_t area = (size_t)(order * order);
    double *space = malloc((2 * area + (size_t)order + 1) * sizeof(double));
    index_t *members = malloc((size_t)(order + 1) * sizeof(index_t));
    const double allowance = whole->budget->most;
    int outcome = space && members ? 1 : -1;
    index_t kept = 0; /* the size of the last output's factor */
    for (index_t k = 0; k < outputs && outcome >= 0; k++) {
        const index_t first = starts[k], n = starts[k + 1] - first;
        if (!spend(whole->budget, 100 + (double)(n * n))) break;
        const int alike = k > 0 && n == first - starts[k - 1] &&
                          !memcmp(column + first, column + first - n, (size_t)n * sizeof(index_t)) &&
                          !memcmp(scale + first, scale + first - n, (size_t)n * sizeof(double));
        for (index_t i = 0; i < n && !alike; i++)
            for (index_t j = 0; j < n; j++)
                space[i * n + j] = whole->hessian[column[first + i] * order + column[first + j]] * scale[first + i] * scale[first + j];
        Model part = *whole;
        part.n = n, part.hessian = space, part.pieces = pieces_of(table + first, whole->n);
        part.x += first, part.gradient += first, part.sweeps = part.pivots = part.factorisations = 0;
        part.members = members, part.factor = (Factor){space + area, 0, n};
        if (alike && moves_to(&part, part.x - n, space + 2 * area)) part.factor.size = kept;
        whole->budget->most = whole->budget->spent + allowance;
        const int reached = n ? minimise_model(&part) : 1;
        kept = reached == 1 ? part.factor.size : 0;
        whole->sweeps += part.sweeps, whole->pivots += part.pivots, whole->factorisations += part.factorisations;
        if (reached < outcome) outcome = reached;
    }
    free(space), free(members);
    return outcome;
}

#endif
