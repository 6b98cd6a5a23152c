/* Minimises a dense quadratic plus a sum of piecewise linear functions of single entries.
 *
 * Coordinate sweeps find most of the support cheaply. Newton steps on the free entries, cut
 * short at the first kink, then finish exactly, with one factor that is updated as entries come
 * and go. Every step lowers the objective, so the work may stop anywhere.
 */
#ifndef FBTN_PIVOTING_H
#define FBTN_PIVOTING_H

#include "factor.h"

typedef struct {
    index_t n;
    const double *hessian;                     /* n by n, symmetric */
    const double *lower, *upper;               /* the domain of each entry */
    const double *kink, *left, *right;         /* its one kink, and the slopes on either side */
    const double *ridge;                       /* added to the Hessian's diagonal */
    double *x, *gradient;                      /* updated together; the gradient includes the ridge */
    double goal;                               /* the largest violation that may remain */
    double jitter;                             /* share of the diagonal that keeps the factor definite */
    Budget *budget;
    index_t sweeps, pivots;
} Model;

/* The free entries, each confined to the linear piece that it was on when it joined. */
typedef struct {
    index_t *members;
    double *slope, *low, *high, *residual, *step, *moved;
    char *is_member;
    Factor factor;
} Face;

enum {
    MOST_SWEEPS = 50,   /* spent on finding the support */
    FEWEST_CHANGES = 2, /* a sweep that changes fewer entries has found it */
    RATE_WINDOW = 4,    /* sweeps over which their rate of convergence is measured */
    FACTOR_SPEED = 2    /* a factorisation multiplies this much faster than a sweep */
};

static double diagonal(const Model *m, index_t j) { return m->hessian[j * m->n + j] + m->ridge[j]; }

static double slope_above(const Model *m, index_t j) {
    return m->x[j] >= m->upper[j] ? INFINITY : m->x[j] >= m->kink[j] ? m->right[j] : m->left[j];
}

static double slope_below(const Model *m, index_t j) {
    return m->x[j] <= m->lower[j] ? -INFINITY : m->x[j] <= m->kink[j] ? m->left[j] : m->right[j];
}

static int is_free(const Model *m, index_t j) { return slope_above(m, j) == slope_below(m, j); }

/* The subgradient of least magnitude: negative if the entry should rise, positive if it should fall. */
static double violation(const Model *m, index_t j) {
    const double rising = m->gradient[j] + slope_above(m, j), falling = m->gradient[j] + slope_below(m, j);
    return rising < 0 ? rising : falling > 0 ? falling : 0;
}

static double clip(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

/* The entry with the largest violation, or -1 if all are within the goal. */
static index_t worst_entry(const Model *m) {
    index_t worst = -1;
    double largest = m->goal;
    for (index_t j = 0; j < m->n; j++) {
        const double size = fabs(violation(m, j));
        if (size > largest) largest = size, worst = j;
    }
    return worst;
}

/* Minimises over each entry in turn. Returns how many entries reached or left a kink or bound. */
static index_t sweep(Model *m) {
    index_t changes = 0;
    for (index_t j = 0; j < m->n; j++) {
        const double curvature = diagonal(m, j), old = m->x[j];
        if (violation(m, j) == 0 || !(curvature > 0)) continue;
        const int was_free = is_free(m, j);
        const double above = old - (m->gradient[j] + m->right[j]) / curvature;
        const double below = old - (m->gradient[j] + m->left[j]) / curvature;
        m->x[j] = clip(clip(m->kink[j], above, below), m->lower[j], m->upper[j]);
        add_row(m->n, m->gradient, m->x[j] - old, m->hessian + j * m->n);
        m->gradient[j] += (m->x[j] - old) * m->ridge[j];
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
        const double now = fabs(violation(m, worst)), before = earlier[m->sweeps % RATE_WINDOW];
        earlier[m->sweeps % RATE_WINDOW] = now;
        /* A sweep costs about as much as a pivot, which changes one entry. */
        if (changes >= FEWEST_CHANGES && m->sweeps < MOST_SWEEPS) continue;
        double size = 0;
        for (index_t j = 0; j < m->n; j++) size += is_free(m, j);
        const double sweeps_per_factor = size * size / (FACTOR_SPEED * 6.0 * (double)m->n);
        const double sweeps_to_go = before == 0 ? RATE_WINDOW : RATE_WINDOW * log(now / m->goal) / log(before / now);
        if (!(sweeps_to_go > 0 && sweeps_to_go < sweeps_per_factor && m->sweeps < MOST_SWEEPS + 2 * sweeps_per_factor)) break;
    }
    return 0;
}

/* Lists entry j as free on the piece above or below its present value. */
static void enlist(const Model *m, Face *face, index_t slot, index_t j, int rising) {
    const int on_right = rising ? m->x[j] >= m->kink[j] : m->x[j] > m->kink[j];
    const int bends = m->left[j] != m->right[j];
    face->members[slot] = j;
    face->is_member[j] = 1;
    face->slope[slot] = on_right ? m->right[j] : m->left[j];
    face->low[slot] = bends && on_right ? fmax(m->kink[j], m->lower[j]) : m->lower[j];
    face->high[slot] = bends && !on_right ? fmin(m->kink[j], m->upper[j]) : m->upper[j];
}

static void open_face(Model *m, Face *face) {
    index_t size = 0;
    for (index_t j = 0; j < m->n; j++)
        if (is_free(m, j)) enlist(m, face, size++, j, 1);
    for (index_t i = 0; i < size; i++) {
        const index_t j = face->members[i];
        double *row = factor_row(&face->factor, i);
        for (index_t k = i; k < size; k++) row[k] = m->hessian[j * m->n + face->members[k]];
        face->step[i] = m->jitter * diagonal(m, j);
        row[i] = diagonal(m, j) + face->step[i];
    }
    face->factor.size = size;
    const double spent = m->budget->spent;
    factor_compute(&face->factor, face->step, m->budget);
    m->budget->most += m->budget->spent - spent; /* a factor is of no use without steps to follow */
}

static void join_face(Model *m, Face *face, index_t j) {
    const index_t size = face->factor.size;
    const double floor = m->jitter * diagonal(m, j);
    enlist(m, face, size, j, violation(m, j) < 0);
    for (index_t i = 0; i < size; i++) face->step[i] = m->hessian[j * m->n + face->members[i]];
    factor_append(&face->factor, face->step, diagonal(m, j) + floor, floor);
}

static void leave_face(Face *face, index_t slot) {
    const size_t tail = (size_t)(face->factor.size - slot - 1);
    double *columns[] = {face->slope, face->low, face->high, face->residual};
    face->is_member[face->members[slot]] = 0;
    memmove(face->members + slot, face->members + slot + 1, tail * sizeof(index_t));
    for (int c = 0; c < 4; c++) memmove(columns[c] + slot, columns[c] + slot + 1, tail * sizeof(double));
    factor_remove(&face->factor, slot);
}

/* Moves along the Newton step until its end or the first kink. Returns the slot that hit one, or -1. */
static index_t newton_step(Model *m, Face *face) {
    const index_t size = face->factor.size;
    index_t blocking = -1;
    double length = 1;
    for (index_t i = 0; i < size; i++) face->step[i] = -face->residual[i];
    factor_forward(&face->factor, face->step);
    factor_backward(&face->factor, face->step);
    for (index_t i = 0; i < size; i++) {
        const double step = face->step[i], room = (step > 0 ? face->high[i] : face->low[i]) - m->x[face->members[i]];
        if (fabs(room) < length * fabs(step)) length = room / step, blocking = i;
    }
    for (index_t i = 0; i < size; i++) {
        const index_t j = face->members[i];
        const double end = face->step[i] > 0 ? face->high[i] : face->low[i];
        const double next = i == blocking ? end : clip(m->x[j] + length * face->step[i], face->low[i], face->high[i]);
        face->moved[j] += next - m->x[j];
        m->x[j] = next;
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
        rows[held] = m->hessian + j * m->n, factors[held++] = moved[j];
        m->gradient[j] += moved[j] * m->ridge[j];
        moved[j] = 0;
        spend(m->budget, (double)m->n);
        if (held == 4) add_four_rows(m->n, m->gradient, factors, rows), held = 0;
    }
    while (held--) add_row(m->n, m->gradient, factors[held], rows[held]);
}

/* Returns whether the goal was reached. */
static int pivot_to_goal(Model *m, Face *face) {
    /* Rounding can make a step fall short, or an entry join and leave for ever. */
    index_t refinements = 0, rounds = 10 * m->n + 20;
    open_face(m, face);
    while (rounds-- && refinements < 10 && can_afford_more(m->budget)) {
        for (index_t i = 0; i < face->factor.size; i++) face->residual[i] = m->gradient[face->members[i]] + face->slope[i];
        for (index_t slot; can_afford_more(m->budget) && (slot = newton_step(m, face)) >= 0;) leave_face(face, slot);
        apply_moves(m, face->moved);
        const index_t worst = worst_entry(m);
        if (worst < 0) return 1;
        refinements += face->is_member[worst];
        for (index_t slot = 0; face->is_member[worst] && !is_free(m, worst); slot++)
            if (face->members[slot] == worst) leave_face(face, slot); /* it wants the piece beyond */
        if (!face->is_member[worst]) join_face(m, face, worst);
    }
    return 0;
}

/* Returns 1 if the goal was reached, 0 if not, and -1 if memory ran out. */
static int minimise_model(Model *m) {
    const size_t n = (size_t)m->n;
    if (sweep_while_cheaper(m)) return 1;
    double *vectors = calloc(6 * n, sizeof(double));
    Face face = {malloc(n * sizeof(index_t)), vectors, vectors + n, vectors + 2 * n, vectors + 3 * n,
                 vectors + 4 * n, vectors + 5 * n, calloc(n, 1), {malloc(n * n * sizeof(double)), 0, m->n}};
    const int outcome = vectors && face.members && face.is_member && face.factor.entries ? pivot_to_goal(m, &face) : -1;
    free(vectors), free(face.members), free(face.is_member), free(face.factor.entries);
    return outcome;
}

#endif
