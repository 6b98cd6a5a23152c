/* The steps in one precision. steps.c includes this once for each.

   One pass does a whole step. The multipliers of a row need the new x of the rows after it, so
   they follow one slab behind, and a ring holds the extrapolated x of the rows in between. */

static inline const real *NAME(row_of)(const Image *p, int field, Py_ssize_t row) {
    return (const real *)p->field[field] + (p->is_one_row[field] ? 0 : row * p->length);
}

static inline real *NAME(multipliers)(const Image *p, int axis, Py_ssize_t channel, Py_ssize_t row) {
    return (real *)p->field[Y] + ((axis * p->channels + channel) * p->rows + row) * p->length;
}

/* Moves one row of x, and leaves 2 (new x) - (old x) in `ahead`. */
static inline void NAME(descend)(const Image *p, Py_ssize_t channel, Py_ssize_t row, real share,
                                 real *restrict force, real *restrict ahead) {
    const Py_ssize_t n = p->length, whole = channel * p->rows + row;
    const real *restrict along = NAME(multipliers)(p, p->axes - 1, channel, row), tau = (real)p->tau;
    for (Py_ssize_t j = 1; j < n - 1; j++) force[j] = along[j - 1] - along[j];
    force[0] = n > 1 ? -along[0] : 0;
    if (n > 1) force[n - 1] = along[n - 2];
    for (int a = 0; a < p->axes - 1; a++) {
        const Py_ssize_t place = row / p->stride[a] % p->grid[a];
        const real *restrict here = NAME(multipliers)(p, a, channel, row);
        const real *restrict before = place ? here - p->stride[a] * n : here;
        const real has_before = place > 0, has_next = place < p->grid[a] - 1;
        for (Py_ssize_t j = 0; j < n; j++) force[j] += has_before * before[j] - has_next * here[j];
    }
    real *restrict x = (real *)p->field[X] + whole * n;
    const real *restrict curvature = NAME(row_of)(p, CURVATURE, whole), *restrict pull = NAME(row_of)(p, PULL, whole);
    const real *restrict lower = NAME(row_of)(p, LOWER, whole), *restrict upper = NAME(row_of)(p, UPPER, whole);
    /* As a change of x, so that short steps keep their digits. Divisions take most of the time. */
    const real step = tau / (1 + tau * curvature[0]);
    if (p->is_one_row[CURVATURE] && p->rows * p->channels > 1)
        for (Py_ssize_t j = 0; j < n; j++) force[j] = step * (pull[j] - curvature[j] * x[j] - force[j]);
    else
        for (Py_ssize_t j = 0; j < n; j++) force[j] = tau * (pull[j] - curvature[j] * x[j] - force[j]) / (1 + tau * curvature[j]);
    for (Py_ssize_t j = 0; j < n; j++) {
        real point = x[j] + force[j];
        point = point < lower[j] ? lower[j] : point;
        point = point > upper[j] ? upper[j] : point;
        const real move = point - x[j];
        ahead[j] = point + move, x[j] = point + (share - 1) * move;
    }
}

/* Moves the multipliers of one row. `raised` has room for those that share a norm. */
static inline void NAME(ascend)(const Image *p, Py_ssize_t row, real share, const real *ring, Py_ssize_t slots,
                                real *restrict raised, real *restrict scale) {
    const Py_ssize_t n = p->length, channels = p->channels;
    const real sigma = (real)(1 / (4 * p->axes * p->tau)), radius = (real)p->radius;
    for (Py_ssize_t first = 0; first < p->axes * channels; first += p->tied) {
        for (Py_ssize_t k = 0; k < p->tied; k++) {
            const int a = (int)((first + k) / channels), is_last = a == p->axes - 1;
            const Py_ssize_t channel = (first + k) % channels;
            const real *restrict y = NAME(multipliers)(p, a, channel, row);
            const real *restrict here = ring + (row % slots * channels + channel) * n;
            const int has_next = is_last || row / p->stride[a] % p->grid[a] < p->grid[a] - 1;
            const real *restrict next = is_last ? here + 1 : ring + ((row + p->stride[a]) % slots * channels + channel) * n;
            real *restrict v = raised + k * n;
            const Py_ssize_t used = has_next ? n - is_last : 0;
            for (Py_ssize_t j = 0; j < used; j++) v[j] = y[j] + sigma * (next[j] - here[j]);
            for (Py_ssize_t j = used; j < n; j++) v[j] = 0;
            if (p->tied == 1)
                for (Py_ssize_t j = 0; j < n; j++) {
                    const real low = v[j] < -radius ? -radius : v[j];
                    v[j] = low > radius ? radius : low, scale[j] = 1;
                }
            else /* in units of the radius, whose square may not fit a float */
                for (Py_ssize_t j = 0; j < n; j++) {
                    const real ratio = v[j] * (1 / radius);
                    scale[j] = (k ? scale[j] : 0) + ratio * ratio;
                }
        }
        if (p->tied > 1)
            for (Py_ssize_t j = 0; j < n; j++) {
                const real length = SQRT(scale[j]);
                scale[j] = 1 / (length < 1 ? 1 : length);
            }
        for (Py_ssize_t k = 0; k < p->tied; k++) {
            real *restrict y = NAME(multipliers)(p, (int)((first + k) / channels), (first + k) % channels, row);
            const real *restrict v = raised + k * n;
            for (Py_ssize_t j = 0; j < n; j++) {
                const real point = v[j] * scale[j];
                y[j] = point + (share - 1) * (point - y[j]);
            }
        }
    }
}

WIDE static int NAME(run)(const Image *p, int steps) {
    const Py_ssize_t n = p->length, lag = p->axes > 1 ? p->stride[0] : 0, slots = lag + 1;
    real *ring = calloc((size_t)((slots * p->channels + p->tied + 1) * n), sizeof(real));
    if (!ring) return 0;
    real *scratch = ring + slots * p->channels * n;
    for (int step = 0; step < steps; step++) {
        const real share = step < steps - 1 ? (real)RELAXATION : 1;
        for (Py_ssize_t row = 0; row < p->rows + lag; row++) {
            for (Py_ssize_t c = 0; row < p->rows && c < p->channels; c++)
                NAME(descend)(p, c, row, share, scratch, ring + (row % slots * p->channels + c) * n);
            if (row >= lag) NAME(ascend)(p, row - lag, share, ring, slots, scratch + n, scratch);
        }
    }
    free(ring);
    return 1;
}

#undef real
#undef NAME
#undef SQRT
