/* The test of stopping/check.py for a small problem, at a far smaller error than it asks for.
 *
 * That margin stands in for the equilibration and the presolve. A point that is far out, or that
 * could hide a flat direction, is refused, and the general solvers deal with its problem.
 */
#ifndef FBTN_SMALL_CHECK_H
#define FBTN_SMALL_CHECK_H

#include <float.h>

#include "small_set_up.h"

#define CEILING 100.0 /* these two as in stopping/misfit.py */
#define ALLOWANCE 4.0
#define BIG_M 1e7 /* these two as in prepare/equilibration.py */
#define OUTLIER 1e3
#define EXACT (50 * DBL_EPSILON) /* a residual that needs no gap beside it */
#define FLOOR 1e-4 /* of the least datum: the size of a row or column that vanishes, whatever its units */
#define FIRM 1e-9 /* a multiplier with this share of its column's size holds its entry for certain */

enum { NO_GAP, GAP_FROM_G, GAP_FROM_F }; /* what may give one: the growth of g, or a diagonal Hessian */

typedef struct {
    double goal;      /* for the error of each row and column */
    double tol;       /* for the gap */
    double far;       /* times the typical datum: the largest x and y */
    double noise;     /* the size of a row that may be rounding errors */
    double eps;       /* of the precision that x is returned in */
    double most_work; /* for one problem */
    int max_iter, gap;
} Demands;

static double share_of(double residual, double size) { return residual == 0 ? 0 : residual / (size + residual); }

/* Unlike `greater`, it passes NaN on. */
static double worse(double error, double other) { return other > error || isnan(other) ? other : error; }

static double largest_in_units(const Small *p, index_t count, const double *v) {
    int64_t most = 0;
    for (index_t i = 0; i < count; i++) most = larger_bits(most, v[i] * p->units[i]);
    return from_bits(most);
}

/* The largest error of a row. Adds what the residuals are worth, and the squares of each column's forces.
 * `leverage` gains what a relative change in x costs, in the rows that sit on a bound or kink. */
static double row_error(const Small *p, double *effect, double *leverage, double *forces) {
    const Pieces g = primal_pieces(p);
    const double *x = p->slot[X], *y = p->slot[Y];
    const double rounding = DBL_EPSILON * (double)p->n * largest_in_units(p, p->n, x);
    double error = 0, low, high;
    for (index_t i = p->n; i < p->n + p->m; i++) {
        places_of(&g, i, y[i], &low, &high);
        const double excess = greater(low - p->z[i], p->z[i] - high);
        if (y[i] == 0 && excess * p->units[i] < -rounding) continue;
        const Row row = row_of(p, i - p->n);
        double squares = 0, movable = 0, entries = 0;
        for (index_t e = 0; e < row.count; e++) {
            const index_t j = column_at(row, e);
            const double square = pow(row.values[e] * x[j], 2);
            squares += square, movable += square * p->movable[j], entries += row.values[e] != 0;
            forces[j] += pow(row.values[e] * y[i], 2);
        }
        /* A fixed unknown, as a big-M switch is, adds to the rounding but not to the size. */
        const double residual = greater(excess + DBL_EPSILON * sqrt(squares), 0);
        const double size = greater(sqrt(entries > 1 ? movable : squares), (entries ? FLOOR : 1) * p->length_least / p->units[i]);
        error = worse(error, share_of(residual, size)), *effect += fabs(y[i]) * residual;
        /* Beside a kink, the penalty may be far steeper than its multiplier. */
        const double steepness = fabs(p->z[i] > high ? g.right[i] : g.left[i]);
        *effect += steepness * greater(excess - ALLOWANCE * DBL_EPSILON * sqrt(squares), 0);
        if (low == high) *leverage += greater(fabs(y[i]), g.right[i] - g.left[i]) * sqrt(squares);
    }
    return error;
}

/* Writes the residual and the size of each column. Returns the largest error. */
static double column_error(const Small *p, const double *forces, double floor, double *residuals, double *sizes) {
    const Pieces g = primal_pieces(p);
    const double *x = p->slot[X], *slope = p->slope;
    double moved = 0, data = 0, error = 0;
    for (index_t j = 0; j < p->n; j++) {
        const double root = sizes[j] = sqrt(p->diagonal[j]);
        if (!(root > 0) || (p->intercept && j == p->n - 1)) continue;
        moved = greater(moved, root * fabs(x[j]));
        data = greater(data, greater(fabs(p->at_zero[j]), fabs(p->gradient[j])) / root);
        data = greater(data, root * fabs(clip(0, g.lower[j], g.upper[j])));
    }
    const double level = moved > 0 && !(data > 0 && data < moved) ? moved : data;
    for (index_t j = 0; j < p->n; j++) {
        const double own = fabs(p->gradient[j]), touched = fabs(p->at_zero[j]) + own + p->diagonal[j] * fabs(x[j]);
        double size = lesser(sizes[j] * level, CEILING * touched) + sqrt(forces[j]);
        if (p->intercept && j == p->n - 1) size = sizes[j] * greater(level, data) + touched;
        sizes[j] = greater(greater(size, own), floor * p->units[j]);
        residuals[j] = isnan(slope[j]) ? NAN : fabs(least_subgradient(&g, j, x[j], slope[j]));
        error = worse(error, share_of(residuals[j], sizes[j]));
    }
    return error;
}

/* The value of the pieces, without their ridge. */
static double pieces_value(const Small *p) {
    const Pieces g = primal_pieces(p);
    double value = 0;
    for (index_t i = 0; p->has_slopes && i < p->n + p->m; i++) {
        const double offset = clip(p->z[i], g.lower[i], g.upper[i]) - g.kink[i];
        value += offset == 0 ? 0 : (offset > 0 ? g.right[i] : g.left[i]) * offset;
    }
    return value;
}

/* A bound on the duality gap; infinite if g does not grow so as to give one. */
static double duality_gap(const Small *p, const double *modulus, const double *residuals, const double *sizes) {
    const Pieces g = primal_pieces(p);
    const int is_loss = p->loss && !(p->loaded & (BIT(HESSIAN) | BIT(LINEAR)));
    const double *x = p->slot[X];
    double gap = 0, shrinkage = 0, shrunk = p->loss_value - p->least_loss;
    for (index_t j = 0; j < p->n - p->intercept; j++) {
        const int is_free = slope_below(&g, j, x[j]) == slope_above(&g, j, x[j]);
        const double residual = residuals[j] + is_free * 4 * DBL_EPSILON * sizes[j];
        double reach = g.left[j] < g.right[j] ? fabs(x[j] - g.kink[j]) : 0;
        if (modulus[j] > 0) {
            gap += residual * residual / (2 * modulus[j]);
            continue;
        }
        /* Towards an open end, the dual point has to shrink until the slope there outweighs it. */
        for (int side = -1; side < 2; side += 2) {
            const double end = side < 0 ? g.lower[j] : g.upper[j], steepness = side < 0 ? -g.left[j] : g.right[j];
            if (isfinite(end)) reach = greater(reach, fabs(x[j] - end));
            else if (!(is_loss && steepness > 0)) return INFINITY;
            else shrinkage = greater(shrinkage, residual / steepness);
        }
        gap += residual * reach, shrunk += fabs(p->slope[j]) * reach;
    }
    return gap + (shrinkage > 0 ? shrinkage * shrunk : 0);
}

/* Whether f curves clearly in all the entries that are not firmly held. For a problem without rows. */
static int has_no_flat_direction(Small *p, const double *sizes) {
    const Pieces g = primal_pieces(p);
    const double *x = p->slot[X];
    index_t size = 0, *loose = p->members + p->n; /* past those of the face */
    if (p->loss <= SQUARES && p->definite < 0) p->definite = factorise_hessian(p, 0);
    if (p->definite > 0) return 1;
    for (index_t j = 0; j < p->n; j++) {
        const double margin = lesser(p->slope[j] + slope_above(&g, j, x[j]), -p->slope[j] - slope_below(&g, j, x[j]));
        if (!(margin > FIRM * sizes[j])) loose[size++] = j;
    }
    return factorise_block(p, p->hessian, p->shift, loose, size, least_share(p));
}

static double largest_force(const Small *p) {
    int64_t most = 0;
    for (index_t i = p->n; i < p->n + p->m; i++) most = larger_bits(most, p->slot[Y][i] / p->units[i]);
    return from_bits(most);
}

/* The pivots may have taken x to distant bounds. Those give it a size only as far as some of them hold it. */
static void measure_without_idle_bounds(Small *p) {
    if (!(p->m && largest_magnitude(p->n + p->m, p->z) > BIG_M)) return;
    double held = 0;
    for (index_t i = 0; i < p->n + p->m; i++) {
        const double force = (i < p->n ? -p->slope[i] : p->slot[Y][i]) / p->units[i];
        if (force * p->z[i] > 0 && fabs(force) > FIRM * p->slope_typical) held = greater(held, fabs(p->z[i]));
    }
    measure(p, greater(BIG_M, OUTLIER * held));
}

static int is_far_out(const Small *p, double far) {
    const double length = largest_in_units(p, p->n - p->intercept, p->slot[X]);
    return !(length <= far * p->length_typical && largest_force(p) <= far * p->slope_typical);
}

/* Whether the costs cancel so far that their rounding, and the `effect` of the residuals, take too much of the objective. */
static int is_swamped(const Small *p, double objective, double effect, double tol) {
    if (!p->m) return 0;
    const double *x = p->slot[X];
    double parts = 0, fixed = 0;
    for (index_t j = 0; j < p->n; j++) {
        const double curved = p->loaded & BIT(HESSIAN) ? p->diagonal[j] * x[j] * x[j] : 0;
        if (p->movable[j]) parts += fabs(p->gradient[j] * x[j]) + curved;
        else fixed += p->at_zero[j] * x[j];
    }
    const double size = greater(lesser(fabs(objective), fabs(objective - fixed)), p->slope_least * p->length_least);
    return DBL_EPSILON * parts + effect > tol * size;
}

/* The size of the penalties. A distance from a kink counts up to a ceiling, so that an outlier excuses nothing. */
static double worth_of_kinks(Small *p) {
    const Pieces g = primal_pieces(p);
    const double *y = p->slot[Y];
    double least, typical, worth = 0;
    index_t count = 0;
    for (index_t i = 0; i < p->n + p->m; i++)
        if (y[i] != 0 && (y[i] == g.left[i] || y[i] == g.right[i])) p->data[count++] = fabs(p->z[i] - g.kink[i]) * p->units[i];
    summarise(count, p->data, &least, &typical);
    for (index_t i = 0; count && i < p->n + p->m; i++)
        if (g.left[i] != 0 || g.right[i] != 0) worth += fabs(y[i]) * lesser(fabs(p->z[i] - g.kink[i]), CEILING * typical / p->units[i]);
    return worth;
}

typedef struct {
    double error, row_effect, leverage, *residuals, *sizes;
} Misfit;

/* Of the point that has been evaluated. */
WIDE static Misfit misfit_of(Small *p) {
    Misfit found = {0, 0, 0, p->work[1], p->work[2]};
    /* A cost that only holds its entry at a bound may be the least one, and still be huge. */
    const double acting = greater(largest_force(p), p->curvature * largest_in_units(p, p->n, p->slot[X]));
    const double floor = p->m ? FLOOR * lesser(p->slope_least, acting) : 0;
    double *forces = p->work[3];
    fill(p->n, forces, 0);
    found.error = row_error(p, &found.row_effect, &found.leverage, forces);
    found.error = worse(found.error, column_error(p, forces, floor, found.residuals, found.sizes));
    if (!p->m) return found;
    double effect = found.row_effect, worth = p->has_slopes ? worth_of_kinks(p) : 0;
    for (index_t i = 0; i < p->n; i++) {
        worth += p->movable[i] * lesser(fabs(p->z[i]), CEILING * p->length_typical / p->units[i]) * (fabs(p->gradient[i]) + fabs(p->at_zero[i]));
        /* Beside huge multipliers, rounding can hide a whole cost. */
        const double length = greater(fabs(p->z[i]), p->movable[i] * p->length_least / p->units[i]);
        effect += (found.residuals[i] + DBL_EPSILON * sqrt(forces[i])) * length;
    }
    found.error = worse(found.error, share_of(effect, 5 * worth));
    found.leverage = worth > 0 ? found.leverage / worth : 0;
    return found;
}

#endif
