/* A small problem in dense arrays, with all that one solve leaves for the next:
 *
 *     minimise x'Hx/2 + q'x + loss(Ax) + pieces(x) + pieces(Cx)
 *
 * The tables of pieces, the multipliers y and the image z have n entries for x, then m for Cx.
 * An intercept is the last unknown.
 */
#ifndef FBTN_SMALL_PROBLEM_H
#define FBTN_SMALL_PROBLEM_H

#include "losses.h"
#include "pivoting.h"

/* Where data is loaded. backends/small.py has the same lists. */
enum { HESSIAN, DESIGN, ROWS, LINEAR, TARGETS, WEIGHTS, OFFSET, LOWER, UPPER, KINK, LEFT, RIGHT, RIDGE, CONSTANT, X, Y, TILT, SLOTS };
enum { OUTCOME, OBJECTIVE, RESIDUAL, GAP, INTERCEPT, ITERATIONS, PRODUCTS, PIVOTS, FACTORISATIONS, REPORT };
enum { NO_POINT, UNCERTIFIED, CERTIFIED };
enum { SPARE_MEMBERS = 16 }; /* of the dual's face: dependent rows join before others leave */
enum { CACHE_LINE = 64 };    /* in bytes. A load that straddles two takes twice as long */

#define BIT(slot) (1u << (slot))

typedef struct {
    index_t n, m, samples;
    int loss, intercept;
    double shape;
    double *slot[SLOTS], *memory;
    index_t length[SLOTS];
    unsigned loaded, changed; /* the slots that ever got other values, and did since the last set-up */
    Budget *budget;
    double *report;

    /* What follows from the data */
    double *design, *means, mass, level;  /* by columns; an intercept centres them, and the targets of squares */
    double *fixed, *hessian, *shift;      /* the constant part of the Hessian, all of it, and its separate diagonal */
    double *linear, *at_zero;             /* the gradient of the constant part at zero, and that of f */
    double *table, *beyond;               /* pieces with finite slopes, and the dual's outer slopes */
    double *diagonal, *units, *damping;   /* `units` give each entry of x and each row the size one */
    double *movable;                      /* 0 for an unknown that is fixed, else 1 */
    double *row_sizes, least_loss, loss_at_zero;
    double *values;                       /* of C, if it is sparse */
    int32_t *starts, *columns;
    int is_dense, has_row_ridge, has_free_entry, has_slopes, definite;
    double curvature, proximal, length_least, length_typical, slope_least, slope_typical;

    /* Factors */
    Factor root, equalities, face; /* of the Hessian, of its inverse on the equalities, and of the free entries */
    index_t *equality, *members;
    double **dual_rows;
    char *known, *marks;

    /* At the present point */
    double *z, *earlier, *gradient, *slope, *fit, *slopes, *curvatures, loss_value;
    double *faces, *work[5], *data;
} Small;

static void small_free(Small *p) {
    for (index_t i = 0; p->dual_rows && i < p->n + p->m; i++) free(p->dual_rows[i]);
    free(p->memory), free(p->dual_rows), free(p->equality), free(p->known);
    free(p->values), free(p->starts), free(p->equalities.entries), free(p);
}

static void fill(index_t n, double *to, double value) {
    for (index_t i = 0; i < n; i++) to[i] = value;
}

static void copy(index_t n, double *to, const double *from) { memcpy(to, from, (size_t)n * sizeof(double)); }

/* Shares one block of memory out. Returns its length, and only that if there is no block yet. */
static size_t lay_out(Small *p, double *block) {
    const index_t n = p->n, all = n + p->m, samples = p->samples, face = p->face.stride;
    size_t used = 0;
#define TAKE(pointer, count) (pointer) = block ? block + used : NULL, used += (size_t)((count) + 3) / 4 * 4
    for (int k = 0; k < SLOTS; k++) TAKE(p->slot[k], p->length[k]);
    TAKE(p->design, p->intercept * n * samples), TAKE(p->means, n);
    TAKE(p->fixed, n * n), TAKE(p->hessian, (p->loss > SQUARES) * n * n), TAKE(p->shift, n);
    TAKE(p->linear, n), TAKE(p->at_zero, n), TAKE(p->table, 5 * all), TAKE(p->beyond, 2 * all);
    TAKE(p->diagonal, n), TAKE(p->units, all), TAKE(p->damping, all), TAKE(p->movable, n), TAKE(p->row_sizes, p->m);
    TAKE(p->root.entries, n * n), TAKE(p->face.entries, face * face);
    TAKE(p->z, all), TAKE(p->earlier, n), TAKE(p->gradient, n), TAKE(p->slope, n);
    TAKE(p->fit, samples), TAKE(p->slopes, samples), TAKE(p->curvatures, samples);
    TAKE(p->faces, FACE_VECTORS * all), TAKE(p->data, 3 * all + n + samples);
    for (int k = 0; k < 5; k++) TAKE(p->work[k], all);
#undef TAKE
    return used;
}

/* NULL if memory runs out. */
static Small *small_new(index_t n, index_t m, index_t samples, int loss, double shape, int intercept) {
    Small *p = calloc(1, sizeof(Small));
    const index_t all = n + m, lengths[SLOTS] = {n * n, n * samples, m * n, n, samples, samples, samples, all, all, all, all, all, all, 1, n, all, n};
    if (!p) return NULL;
    *p = (Small){n, m, samples, loss, intercept, shape, .changed = ~0u};
    memcpy(p->length, lengths, sizeof lengths);
    p->root.stride = n, p->face.stride = m ? n + SPARE_MEMBERS + 1 : n;
    p->memory = calloc(lay_out(p, NULL) + CACHE_LINE / sizeof(double), sizeof(double));
    p->dual_rows = calloc((size_t)all, sizeof(double *));
    p->equality = calloc(3 * (size_t)all + SPARE_MEMBERS, sizeof(index_t)), p->known = calloc(2, (size_t)all);
    if (!(p->memory && p->dual_rows && p->equality && p->known)) return small_free(p), NULL;
    lay_out(p, p->memory + (0 - (uintptr_t)p->memory) % CACHE_LINE / sizeof(double));
    p->members = p->equality + all, p->marks = p->known + all;
    if (!intercept) p->design = p->slot[DESIGN];
    if (loss <= SQUARES) p->hessian = p->fixed;
    fill(all, p->slot[LOWER], -INFINITY), fill(all, p->slot[UPPER], INFINITY), fill(samples, p->slot[WEIGHTS], 1);
    return p;
}

/* An array of up to two axes for each member of a batch. Strides are in bytes, and 0 repeats. */
typedef struct {
    int slot, is_single; /* whether it holds floats, not doubles */
    index_t first, rows, columns, member_stride, row_stride, column_stride;
    double scale, number; /* which stands for all entries if there are no `entries` */
    const char *entries;
} Source;

/* The distance in the slot between two rows, and between two columns. */
static void slot_strides(const Small *p, const Source *s, index_t *down, index_t *across) {
    *down = s->slot == DESIGN ? 1 : s->slot <= ROWS ? p->n : s->columns;
    *across = s->slot == DESIGN ? p->samples : 1;
}

/* An array that was read from a file need not be aligned. */
static double number_at(const char *place, int is_single) {
    float single;
    double number;
    if (is_single) return memcpy(&single, place, sizeof single), single;
    return memcpy(&number, place, sizeof number), number;
}

/* Notes a change only if there is one, so nothing is kept too long, nor dropped too soon. */
static void load(Small *p, const Source *s, index_t member) {
    index_t down, across, differs = 0;
    slot_strides(p, s, &down, &across);
    const char *from = s->entries ? s->entries + member * s->member_stride : (const char *)&s->number;
    for (index_t i = 0; i < s->rows; i++, from += s->row_stride) {
        double *to = p->slot[s->slot] + s->first + i * down;
        for (index_t j = 0; j < s->columns; j++) {
            const double value = s->scale * number_at(from + j * s->column_stride, s->is_single);
            differs |= value != to[j * across];
            to[j * across] = value;
        }
    }
    const unsigned bit = BIT(s->slot == RIDGE && s->first >= p->n ? ROWS : s->slot);
    if (differs || s->slot >= X) p->loaded |= bit, p->changed |= bit;
}

static Pieces primal_pieces(const Small *p) {
    Pieces pieces = pieces_of(p->table, p->n + p->m);
    pieces.ridge = p->shift;
    return pieces;
}

/* The entries of row k of C that may differ from zero. `columns` is NULL if that is all of them. */
typedef struct {
    index_t count;
    const double *values;
    const int32_t *columns;
} Row;

static Row row_of(const Small *p, index_t k) {
    if (!p->values) return (Row){p->n, p->slot[ROWS] + k * p->n, NULL};
    return (Row){p->starts[k + 1] - p->starts[k], p->values + p->starts[k], p->columns + p->starts[k]};
}

static index_t column_at(Row row, index_t k) { return row.columns ? row.columns[k] : k; }

/* Entry i of the image of x. */
static double image_at(const Small *p, index_t i, const double *x) {
    if (i < p->n) return x[i];
    const Row row = row_of(p, i - p->n);
    return row.columns ? sparse_dot(row.count, row.values, row.columns, x) : dot(row.count, row.values, x);
}

/* Adds the adjoint of that, times a factor. */
static void add_normal(const Small *p, index_t i, double factor, double *to) {
    if (factor == 0) return;
    if (i < p->n) return (void)(to[i] += factor);
    const Row row = row_of(p, i - p->n);
    if (!row.columns) return add_row(row.count, to, factor, row.values);
    for (index_t k = 0; k < row.count; k++) to[row.columns[k]] += factor * row.values[k];
}

/* Adds the products of x with that many consecutive rows of this length. */
WIDE static void add_products(index_t count, index_t length, const double *rows, const double *x, double *to) {
    index_t i = 0;
    for (double sums[4]; i + 4 <= count; i += 4) {
        const double *first = rows + i * length;
        four_dots(length, x, (const double *[]){first, first + length, first + 2 * length, first + 3 * length}, sums);
        for (int k = 0; k < 4; k++) to[i + k] += sums[k];
    }
    for (; i < count; i++) to[i] += dot(length, rows + i * length, x);
}

WIDE static void image(const Small *p, const double *x, double *z) {
    copy(p->n, z, x), fill(p->m, z + p->n, 0);
    if (!p->values) return add_products(p->m, p->n, p->slot[ROWS], x, z + p->n);
    for (index_t i = p->n; i < p->n + p->m; i++) z[i] = image_at(p, i, x);
}

/* The values of entry i of z that have the subgradient y. */
static void places_of(const Pieces *g, index_t i, double y, double *low, double *high) {
    *low = y <= g->left[i] ? g->lower[i] : y <= g->right[i] ? g->kink[i] : g->upper[i];
    *high = y < g->left[i] ? g->lower[i] : y < g->right[i] ? g->kink[i] : g->upper[i];
}

#endif
