/* A Hessian A'WA that is applied one entry of x at a time. models.py defines the fields.
 *
 * A `Move` holds what is needed of a direction d to read any entry of H d at the cost of one column.
 */
#ifndef FBTN_COLUMNS_H
#define FBTN_COLUMNS_H

#include <float.h>
#include <math.h>
#include <stdint.h>

#include "vectors.h"

typedef struct {
    index_t rows, outputs;
    int is_square;              /* the values are A'WA itself */
    const double *values;       /* column by column */
    const int32_t *indices;     /* their rows; NULL if dense */
    const int32_t *starts;      /* of each column, if sparse */
    const index_t *column, *output;
    const double *scale;        /* these three are by entry */
    const double *weights;      /* NULL for ones */
    index_t weight_stride;      /* from one output to the next */
    const double *coupling;     /* outputs by rows, or NULL */
    const double *border;       /* entries by rank, or NULL; rank 1 means one intercept per output */
    index_t rank;
} Columns;

typedef struct {
    double *image;   /* outputs by rows: weights * (A d) */
    double *coupled; /* rows: the sum over outputs of coupling * (A d) */
    double *offsets; /* outputs: border' d */
} Move;

typedef struct {
    index_t length;
    const double *values;
    const int32_t *indices;
} Column;

static index_t move_size(const Columns *c) { return c->outputs * c->rows + c->rows + c->outputs; }

static Move move_in(const Columns *c, double *zeros) {
    return (Move){zeros, zeros + c->outputs * c->rows, zeros + (c->outputs + 1) * c->rows};
}

static Column column_of(const Columns *c, index_t entry) {
    const index_t j = c->column[entry];
    if (!c->indices) return (Column){c->rows, c->values + j * c->rows, NULL};
    return (Column){c->starts[j + 1] - c->starts[j], c->values + c->starts[j], c->indices + c->starts[j]};
}

/* Σ a * weights * v, where NULL weights are ones. */
static double column_dot(Column a, const double *weights, const double *v) {
    if (!a.indices) return weights ? weighted_dot(a.length, a.values, weights, v) : dot(a.length, a.values, v);
    if (!weights) return sparse_dot(a.length, a.values, a.indices, v);
    double sum = 0;
    for (index_t k = 0; k < a.length; k++) sum += a.values[k] * weights[a.indices[k]] * v[a.indices[k]];
    return sum;
}

/* to += factor * a * weights. */
static void column_add(Column a, const double *weights, double factor, double *__restrict to) {
    if (!a.indices)
        weights ? add_weighted_row(a.length, to, factor, a.values, weights) : add_row(a.length, to, factor, a.values);
    else if (weights)
        for (index_t k = 0; k < a.length; k++) to[a.indices[k]] += factor * a.values[k] * weights[a.indices[k]];
    else
        for (index_t k = 0; k < a.length; k++) to[a.indices[k]] += factor * a.values[k];
}

static const double *weights_of(const Columns *c, index_t entry) {
    return c->weights ? c->weights + c->output[entry] * c->weight_stride : NULL;
}

static double *offsets_of(const Columns *c, const Move *move, index_t entry) {
    return move->offsets + (c->rank == 1 ? c->output[entry] : 0);
}

/* One entry of H d. */
static double product_entry(const Columns *c, const Move *move, index_t entry) {
    const index_t first = c->output[entry] * c->rows;
    if (c->is_square) return c->scale[entry] * move->image[first + c->column[entry]];
    const Column a = column_of(c, entry);
    double sum = column_dot(a, NULL, move->image + first);
    if (c->coupling) sum -= column_dot(a, c->coupling + first, move->coupled);
    for (index_t k = 0; k < c->rank; k++) sum -= c->border[entry * c->rank + k] * offsets_of(c, move, entry)[k];
    return c->scale[entry] * sum;
}

/* Adds `change` to one entry of d. */
static void move_entry(const Columns *c, Move *move, index_t entry, double change) {
    const index_t first = c->output[entry] * c->rows;
    const Column a = column_of(c, entry);
    change *= c->scale[entry];
    column_add(a, weights_of(c, entry), change, move->image + first);
    if (c->coupling) column_add(a, c->coupling + first, change, move->coupled);
    for (index_t k = 0; k < c->rank; k++) offsets_of(c, move, entry)[k] += change * c->border[entry * c->rank + k];
}

/* Never less than what rounding leaves of the terms that cancel in it. */
static double diagonal_entry(const Columns *c, index_t entry) {
    const Column a = column_of(c, entry);
    const double *weights = weights_of(c, entry), square = c->scale[entry] * c->scale[entry];
    if (c->is_square) return square * a.values[c->column[entry]];
    double sum = 0, less = 0;
    if (!a.indices)
        sum = column_dot(a, weights, a.values);
    else
        for (index_t k = 0; k < a.length; k++) sum += a.values[k] * a.values[k] * (weights ? weights[a.indices[k]] : 1);
    for (index_t k = 0; c->coupling && k < a.length; k++) {
        const double coupled = a.values[k] * c->coupling[c->output[entry] * c->rows + (a.indices ? a.indices[k] : k)];
        less += coupled * coupled;
    }
    for (index_t k = 0; k < c->rank; k++) less += c->border[entry * c->rank + k] * c->border[entry * c->rank + k];
    return square * fmax(sum - less, sqrt(DBL_EPSILON) * sum);
}

/* The rough time of `move_entry` or `product_entry`, in nanoseconds. */
static double entry_work(const Columns *c, index_t entry) {
    const double per_row = (c->indices ? 1.7 : c->weights ? 0.6 : 0.45) * (c->coupling ? 2 : 1);
    return 30 + per_row * (double)column_of(c, entry).length;
}

#endif
