/* A function of each entry that is linear on both sides of one kink, plus a ridge, within bounds. */
#ifndef FBTN_PIECES_H
#define FBTN_PIECES_H

#include <math.h>

#include "vectors.h"

typedef struct {
    const double *lower, *upper;       /* the domain of each entry */
    const double *kink, *left, *right; /* its one kink, and the slopes on either side */
    const double *ridge;               /* the kernels treat it as part of the Hessian's diagonal */
    const double *below, *above;       /* the slopes beyond the bounds, if they are not infinite */
} Pieces;

/* From a table with a row per field. */
static Pieces pieces_of(const double *table, index_t stride) {
    return (Pieces){table, table + stride, table + 2 * stride, table + 3 * stride, table + 4 * stride, table + 5 * stride};
}

static double clip(double x, double low, double high) { return x < low ? low : x > high ? high : x; }

static double slope_above(const Pieces *p, index_t j, double x) {
    if (x >= p->upper[j]) return p->above ? p->above[j] : INFINITY;
    return p->below && x < p->lower[j] ? p->below[j] : x >= p->kink[j] ? p->right[j] : p->left[j];
}

static double slope_below(const Pieces *p, index_t j, double x) {
    if (x <= p->lower[j]) return p->below ? p->below[j] : -INFINITY;
    return p->above && x > p->upper[j] ? p->above[j] : x <= p->kink[j] ? p->left[j] : p->right[j];
}

/* The subgradient of least magnitude: negative if the entry should rise, positive if it should fall. */
static double least_subgradient(const Pieces *p, index_t j, double x, double gradient) {
    const double rising = gradient + slope_above(p, j, x), falling = gradient + slope_below(p, j, x);
    return rising < 0 ? rising : falling > 0 ? falling : 0;
}

/* Within the bounds, the minimiser of the piece plus a parabola with this gradient at x and the curvature 1 / step. */
static double piece_minimum(const Pieces *p, index_t j, double x, double gradient, double step) {
    const double above = x - (gradient + p->right[j]) * step, below = x - (gradient + p->left[j]) * step;
    return clip(clip(p->kink[j], above, below), p->lower[j], p->upper[j]);
}

/* The change in the piece, without its ridge, between two points of its domain. */
static double piece_change(const Pieces *p, index_t j, double from, double to) {
    const double kink = p->kink[j];
    const double above = fmax(to, kink) - fmax(from, kink), below = fmin(to, kink) - fmin(from, kink);
    return (above ? p->right[j] * above : 0) + (below ? p->left[j] * below : 0);
}

#endif
