/* Minimises a dense quadratic plus a sum of piecewise linear functions of single entries.
 *
 * Newton steps on the free entries, cut short at the first kink, end exactly, with one factor that
 * is updated as entries come and go. Once many are free, coordinate sweeps find the rest of the
 * support more cheaply first. Every step lowers the objective, so the work may stop anywhere.
 */
#ifndef FBTN_PIVOTING_H
#define FBTN_PIVOTING_H

#include "factor.h"
#include "pieces.h"

typedef struct {
    index_t n;
    const double *hessian;                     /* n by n, symmetric */
    Pieces pieces;
    double *x, *gradient;                      /* updated together; the gradient includes the ridge */
    double goal;                               /* the largest violation that may remain */
    double jitter;                             /* share of the diagonal that keeps the factor definite */
    Budget *budget;
    index_t *members;                          /* the free entries; -1 for one that has left the model */
    Factor factor;                             /* of their block. Both may come from an earlier call */
    index_t sweeps, pivots, factorisations;
    const double *units;                       /* that each violation is multiplied by, if any */
    const double *(*row)(void *, index_t);     /* in place of `hessian`: forms a row of it when that is needed */
    void *rows_of;
    double *above, *below;                     /* the slopes of the pieces on either side of x */
} Model;

/* Each free entry is confined to the linear piece that it was on when it joined. */
typedef struct {
    double *slope, *low, *high, *residual, *step, *moved;
    char *is_member;
} Face;

enum {
    FACE_VECTORS = 8,   /* those of a face, and the slopes of its model */
    SMALL_FACE = 64,    /* up to here entries join one by one: sweeps would free many that must leave again */
    MOST_SWEEPS = 50,   /* spent on finding the support */
    FEWEST_CHANGES = 2, /* a sweep that changes fewer entries has found it */
    RATE_WINDOW = 4,    /* sweeps over which their rate of convergence is measured */
    UPDATE_COST = 8,    /* a factor is computed anew if more than one in so many of its entries change */
    FACTOR_SPEED = 2    /* a factorisation multiplies this much faster than a sweep */
};

static const double *hessian_row(const Model *m, index_t j) { return m->row ? m->row(m->rows_of, j) : m->hessian + j * m->n; }

static double diagonal(const Model *m, index_t j) { return hessian_row(m, j)[j] + m->pieces.ridge[j]; }

static void move_to(Model *m, index_t j, double x) {
    m->x[j] = x, m->above[j] = slope_above(&m->pieces, j, x), m->below[j] = slope_below(&m->pieces, j, x);
}

static int is_free(const Model *m, index_t j) { return m->above[j] == m->below[j]; }

static index_t count_free(const Model *m) {
    index_t size = 0;
    for (index_t j = 0; j < m->n; j++) size += is_free(m, j);
    return size;
}

static int wants_to_rise(const Model *m, index_t j) { return m->gradient[j] + m->above[j] < 0; }

/* It is not positive for an entry that is at its minimum. */
static double violation_size(const Model *m, index_t j) {
    return greater(-m->gradient[j] - m->above[j], m->gradient[j] + m->below[j]) * (m->units ? m->units[j] : 1);
}

/* The entry with the largest violation, or -1 if all are within the goal. */
static index_t worst_entry(const Model *m) {
    index_t worst = -1;
    double largest = m->goal;
    for (index_t j = 0; j < m->n; j++) {
        const double size = violation_size(m, j);
        if (size > largest) largest = size, worst = j;
    }
    return worst;
}

/* Minimises over each entry in turn. Returns how many entries reached or left a kink or bound. */
static index_t sweep(Model *m) {
    index_t changes = 0;
    for (index_t j = 0; j < m->n; j++) {
        const double curvature = diagonal(m, j), old = m->x[j];
        if (!(violation_size(m, j) > 0 && curvature > 0)) continue;
        const int was_free = is_free(m, j);
        move_to(m, j, piece_minimum(&m->pieces, j, old, m->gradient[j], 1 / curvature));
        add_row(m->n, m->gradient, m->x[j] - old, hessian_row(m, j));
        m->gradient[j] += (m->x[j] - old) * m->pieces.ridge[j];
        spend(m->budget, (double)m->n);
        changes += was_free != is_free(m, j);
    }
    m->sweeps++;
    return changes;
}

/* Sweeps while that beats pivoting. Returns whether the goal was reached. */
static int sweep_while_cheaper(Model *m) {
    double earlier[RATE_WINDOW] = {0};
    while (can_afford_more(m->budget)) {
        const index_t changes = sweep(m), worst = worst_entry(m);
        if (worst < 0) return 1;
        const double now = violation_size(m, worst), before = earlier[m->sweeps % RATE_WINDOW];
        earlier[m->sweeps % RATE_WINDOW] = now;
        /* A sweep costs about as much as a pivot, which changes one entry. */
        if (changes >= FEWEST_CHANGES && m->sweeps < MOST_SWEEPS) continue;
        const double size = (double)count_free(m), kept = fmin((double)m->factor.size, size);
        const double sweeps_per_factor = size * fmin(size, UPDATE_COST * (size - kept + 1)) / (FACTOR_SPEED * 6.0 * (double)m->n);
        const double sweeps_to_go = before == 0 ? RATE_WINDOW : RATE_WINDOW * log(now / m->goal) / log(before / now);
        if (!(sweeps_to_go > 0 && sweeps_to_go < sweeps_per_factor && m->sweeps < MOST_SWEEPS + 2 * sweeps_per_factor)) break;
    }
    return 0;
}

/* Lists entry j as free on the piece above or below its present value. */
static void enlist(Model *m, Face *face, index_t slot, index_t j, int rising) {
    const int on_right = rising ? m->x[j] >= m->pieces.kink[j] : m->x[j] > m->pieces.kink[j];
    const int bends = m->pieces.left[j] != m->pieces.right[j];
    m->members[slot] = j;
    face->is_member[j] = 1;
    face->slope[slot] = on_right ? m->pieces.right[j] : m->pieces.left[j];
    face->low[slot] = bends && on_right ? fmax(m->pieces.kink[j], m->pieces.lower[j]) : m->pieces.lower[j];
    face->high[slot] = bends && !on_right ? fmin(m->pieces.kink[j], m->pieces.upper[j]) : m->pieces.upper[j];
    if (!m->pieces.above) return;
    if (rising ? m->x[j] >= m->pieces.upper[j] : m->x[j] > m->pieces.upper[j])
        face->slope[slot] = m->pieces.above[j], face->low[slot] = m->pieces.upper[j], face->high[slot] = INFINITY;
    else if (rising ? m->x[j] < m->pieces.lower[j] : m->x[j] <= m->pieces.lower[j])
        face->slope[slot] = m->pieces.below[j], face->low[slot] = -INFINITY, face->high[slot] = m->pieces.lower[j];
}

static void join_face(Model *m, Face *face, index_t j) {
    const index_t size = m->factor.size;
    const double floor = m->jitter * diagonal(m, j), *row = hessian_row(m, j);
    enlist(m, face, size, j, wants_to_rise(m, j));
    for (index_t i = 0; i < size; i++) face->step[i] = row[m->members[i]];
    factor_append(&m->factor, face->step, diagonal(m, j) + floor, floor);
}

static void leave_face(Model *m, Face *face, index_t slot) {
    const size_t tail = (size_t)(m->factor.size - slot - 1);
    double *columns[] = {face->slope, face->low, face->high, face->residual};
    if (m->members[slot] >= 0) face->is_member[m->members[slot]] = 0;
    memmove(m->members + slot, m->members + slot + 1, tail * sizeof(index_t));
    for (int c = 0; c < 4; c++) memmove(columns[c] + slot, columns[c] + slot + 1, tail * sizeof(double));
    factor_remove(&m->factor, slot);
}

/* Whether the factor from an earlier call is of this Hessian, and of nearly these free entries. */
static int factor_is_of_use(const Model *m, double *squares) {
    const index_t size = m->factor.size;
    index_t changes = size + count_free(m), matches = 1;
    for (index_t i = 0; i < size; i++) squares[i] = 0;
    for (index_t i = 0; i < size; i++) {
        const index_t j = m->members[i];
        const double *row = factor_row(&m->factor, i);
        add_weighted_row(size - i, squares + i, 1, row + i, row + i);
        if (j < 0) continue;
        changes -= 2 * is_free(m, j);
        matches &= fabs(squares[i] - diagonal(m, j)) <= 10 * m->jitter * diagonal(m, j);
    }
    return matches && UPDATE_COST * changes < size;
}

static void update_face(Model *m, Face *face) {
    for (index_t slot = m->factor.size; slot--;)
        if (m->members[slot] < 0 || !is_free(m, m->members[slot])) leave_face(m, face, slot);
    for (index_t slot = 0; slot < m->factor.size; slot++) enlist(m, face, slot, m->members[slot], 1);
    for (index_t j = 0; j < m->n; j++)
        if (is_free(m, j) && !face->is_member[j] && spend(m->budget, (double)(m->n * m->n))) join_face(m, face, j);
}

static void open_face(Model *m, Face *face) {
    index_t size = 0;
    for (index_t j = 0; j < m->n; j++)
        if (is_free(m, j)) enlist(m, face, size++, j, 1);
    for (index_t i = 0; i < size; i++) {
        const index_t j = m->members[i];
        double *row = factor_row(&m->factor, i);
        const double *whole = hessian_row(m, j);
        for (index_t k = i; k < size; k++) row[k] = whole[m->members[k]];
        face->step[i] = m->jitter * diagonal(m, j);
        row[i] = diagonal(m, j) + face->step[i];
    }
    m->factor.size = size;
    factor_compute(&m->factor, face->step, m->budget);
    m->factorisations += size > 0;
}

/* Moves along the Newton step until its end or the first kink. Returns the slot that hit one, or -1. */
static index_t newton_step(Model *m, Face *face) {
    const index_t size = m->factor.size;
    index_t blocking = -1;
    double length = 1;
    for (index_t i = 0; i < size; i++) face->step[i] = -face->residual[i];
    factor_forward(&m->factor, face->step);
    factor_backward(&m->factor, face->step);
    for (index_t i = 0; i < size; i++) {
        const double step = face->step[i], room = (step > 0 ? face->high[i] : face->low[i]) - m->x[m->members[i]];
        if (fabs(room) < length * fabs(step)) length = room / step, blocking = i;
    }
    for (index_t i = 0; i < size; i++) {
        const index_t j = m->members[i];
        const double end = face->step[i] > 0 ? face->high[i] : face->low[i];
        const double next = i == blocking ? end : clip(m->x[j] + length * face->step[i], face->low[i], face->high[i]);
        face->moved[j] += next - m->x[j];
        move_to(m, j, next);
        face->residual[i] *= 1 - length;
    }
    m->pivots++;
    spend(m->budget, 2.0 * (double)size * (double)size);
    return blocking;
}

/* Brings the gradient up to date with the moves that have been collected. */
static void apply_moves(Model *m, double *moved) {
    const double *rows[4];
    double factors[4];
    int held = 0;
    for (index_t j = 0; j < m->n; j++) {
        if (moved[j] == 0) continue;
        rows[held] = hessian_row(m, j), factors[held++] = moved[j];
        m->gradient[j] += moved[j] * m->pieces.ridge[j];
        moved[j] = 0;
        spend(m->budget, (double)m->n);
        if (held == 4) add_four_rows(m->n, m->gradient, factors, rows), held = 0;
    }
    while (held--) add_row(m->n, m->gradient, factors[held], rows[held]);
}

/* Returns whether the goal was reached, with no more than `most_free` entries free. */
WIDE static int pivot_to_goal(Model *m, Face *face, index_t most_free) {
    /* Rounding can make a step fall short, or an entry join and leave for ever. */
    index_t refinements = 0, rounds = 10 * m->n + 20;
    const double spent = m->budget->spent;
    memset(face->is_member, 0, (size_t)m->n);
    factor_is_of_use(m, face->step) ? update_face(m, face) : open_face(m, face);
    m->budget->most += m->budget->spent - spent; /* a factor is of no use without steps to follow */
    while (rounds-- && refinements < 10 && m->factor.size <= most_free && can_afford_more(m->budget)) {
        for (index_t i = 0; i < m->factor.size; i++) face->residual[i] = m->gradient[m->members[i]] + face->slope[i];
        for (index_t slot; can_afford_more(m->budget) && (slot = newton_step(m, face)) >= 0;) leave_face(m, face, slot);
        apply_moves(m, face->moved);
        const index_t worst = worst_entry(m);
        if (worst < 0) return 1;
        refinements += face->is_member[worst];
        for (index_t slot = 0; face->is_member[worst] && !is_free(m, worst); slot++)
            if (m->members[slot] == worst) leave_face(m, face, slot); /* it wants the piece beyond */
        if (!face->is_member[worst]) join_face(m, face, worst);
    }
    return 0;
}

/* Readies a model for the functions above, in FACE_VECTORS n zeros, which they leave fit for another call, and n bytes. */
static Face prepare(Model *m, double *vectors, char *marks) {
    const index_t n = m->n;
    m->above = vectors + 6 * n, m->below = vectors + 7 * n;
    for (index_t j = 0; j < n; j++) move_to(m, j, m->x[j]);
    return (Face){vectors, vectors + n, vectors + 2 * n, vectors + 3 * n, vectors + 4 * n, vectors + 5 * n, marks};
}

static int minimise_on(Model *m, Face *face) {
    return (count_free(m) < SMALL_FACE && pivot_to_goal(m, face, SMALL_FACE)) || sweep_while_cheaper(m) ||
           pivot_to_goal(m, face, m->n);
}

/* Returns 1 if the goal was reached, 0 if not, and -1 if memory ran out. */
WIDE static int minimise_model(Model *m) {
    double *vectors = calloc((size_t)m->n, FACE_VECTORS * sizeof(double) + 1);
    if (!vectors) return -1;
    Face face = prepare(m, vectors, (char *)(vectors + FACE_VECTORS * m->n));
    const int outcome = minimise_on(m, &face);
    free(vectors);
    return outcome;
}

#endif
