/* Brings up to date whatever the changed data of a small problem touches, and nothing else.
 *
 * A function returns 0 if the data is not valid, or needs the care of the general solvers.
 */
#ifndef FBTN_SMALL_SET_UP_H
#define FBTN_SMALL_SET_UP_H

#include "small_problem.h"

#define DEFINITE 1e-8   /* the least share of its diagonal entry that a pivot must keep */
#define CENTRED 1e-5    /* the same for data that the general solvers might centre, and for its targets */
#define ROUNDED 1e-7    /* by this share a Hessian may be asymmetric or indefinite */
#define JITTER 1e-14    /* of a diagonal: what keeps the factor of dependent rows finite */
#define PROXIMAL 1e-4   /* times a typical slope over a typical length: what a singular Hessian gets */
#define ZERO 1e-11      /* a datum this small, also beside the others, may be a zero that was rounded */
#define NO_BOUND 1e15   /* a larger bound says nothing about the scale */
enum { RUIZ_PASSES = 6, SPARSE_SHARE = 4 };

static int changed(const Small *p, unsigned slots) { return (p->changed & slots) != 0; }

static void forget_dual(Small *p) { memset(p->known, 0, (size_t)(p->n + p->m)), p->face.size = 0; }

/* Turns infinite slopes into bounds, and drops kinks outside the bounds. */
WIDE static int set_up_table(Small *p, double *__restrict table, double *__restrict beyond) {
    const index_t all = p->n + p->m;
    int64_t is_sound = 1, has_slopes = 0;
    INDEPENDENT
    for (index_t i = 0; i < all; i++) {
        double lower = p->slot[LOWER][i], upper = p->slot[UPPER][i], left = p->slot[LEFT][i], right = p->slot[RIGHT][i];
        const double kink = p->slot[KINK][i];
        lower = left == -INFINITY ? greater(lower, kink) : lower, upper = right == INFINITY ? lesser(upper, kink) : upper;
        is_sound &= (lower <= upper) & (lower < INFINITY) & (upper > -INFINITY) & (left <= right) & (p->slot[RIDGE][i] >= 0);
        left = kink <= lower ? right : left, right = kink >= upper ? left : right;
        right = fabs(left) == INFINITY ? 0 : right, left = fabs(left) == INFINITY ? 0 : left;
        has_slopes |= (left != 0) | (right != 0);
        table[i] = lower, table[all + i] = upper, table[2 * all + i] = kink, table[3 * all + i] = left, table[4 * all + i] = right;
        /* The dual does not see the equalities, since they are eliminated. */
        beyond[i] = lower == upper ? -INFINITY : lower, beyond[all + i] = lower == upper ? INFINITY : upper;
    }
    p->has_slopes = (int)has_slopes;
    return (int)is_sound;
}

/* A row within `noise` may stand for zeros. */
static int set_up_pieces(Small *p, double noise, int *new_equalities) {
    const Pieces g = primal_pieces(p);
    index_t count = 0;
    if (!set_up_table(p, p->table, p->beyond)) return 0;
    for (index_t i = p->n; i < p->n + p->m; i++)
        if (p->row_sizes[i - p->n] <= noise && p->row_sizes[i - p->n] > 0 && (g.lower[i] == 0 || g.upper[i] == 0)) return 0;
    for (index_t i = 0; i < p->n + p->m; i++)
        if (g.lower[i] == g.upper[i]) *new_equalities |= count >= p->equalities.size || p->equality[count] != i, p->equality[count++] = i;
    *new_equalities |= count != p->equalities.size;
    p->equalities.size = count, p->has_free_entry = 0;
    for (index_t j = 0; j < p->n; j++)
        p->has_free_entry |= isinf(g.lower[j]) && isinf(g.upper[j]) && g.left[j] == g.right[j] && p->slot[RIDGE][j] == 0;
    return 1;
}

/* Such a column of a regression's rows is nearly parallel to an intercept, and needs centring. */
static int has_far_column(const Small *p) {
    double *squares = p->work[0];
    const double *first = p->slot[ROWS];
    int found = 0;
    fill(p->n, squares, 0);
    for (index_t k = 1; k < p->m; k++)
        for (index_t j = 0; j < p->n; j++) squares[j] += pow(first[k * p->n + j] - first[j], 2);
    for (index_t j = 0; j < p->n; j++) found |= squares[j] > 0 && squares[j] < DEFINITE * (double)p->m * first[j] * first[j];
    return found;
}

static int set_up_rows(Small *p) {
    const double *entries = p->slot[ROWS];
    index_t count = 0;
    free(p->values), free(p->starts), p->values = NULL, p->starts = NULL;
    for (index_t k = 0; k < p->m; k++)
        if (!isfinite(p->row_sizes[k] = largest_magnitude(p->n, entries + k * p->n))) return 0;
    for (index_t k = 0; k < p->m * p->n; k++) count += entries[k] != 0;
    if (SPARSE_SHARE * count >= p->m * p->n) return p->m < p->n || !has_far_column(p);
    p->starts = calloc((size_t)(p->m + 1 + count), sizeof(int32_t));
    if (!p->starts || !(p->values = malloc((size_t)(count + 1) * sizeof(double)))) return 0;
    p->columns = p->starts + p->m + 1, count = 0;
    for (index_t k = 0; k < p->m; p->starts[++k] = (int32_t)count)
        for (index_t j = 0; j < p->n; j++)
            if (entries[k * p->n + j] != 0) p->columns[count] = (int32_t)j, p->values[count++] = entries[k * p->n + j];
    return 1;
}

/* Factorises the block `chosen` of square + diag(shift). Returns whether its pivots keep `share`. */
WIDE static int factorise_block(Small *p, const double *square, const double *shift, const index_t *chosen, index_t size, double share) {
    double *floors = p->work[4];
    int sound = 1;
    for (index_t i = 0; i < size; i++) {
        const index_t j = chosen ? chosen[i] : i;
        double *row = factor_row(&p->root, i);
        for (index_t k = i; k < size; k++) row[k] = square[j * p->n + (chosen ? chosen[k] : k)];
        row[i] += shift[j];
        floors[i] = share / 2 * row[i];
    }
    p->root.size = size, p->report[FACTORISATIONS]++;
    factor_compute(&p->root, floors, p->budget);
    for (index_t i = 0; i < size; i++) sound &= floors[i] > 0 && pow(factor_row(&p->root, i)[i], 2) > 2 * floors[i];
    return sound && !p->budget->stopped;
}

static int is_symmetric(const Small *p) {
    const double *square = p->slot[HESSIAN];
    double *roots = p->work[0];
    int sound = 1;
    for (index_t j = 0; j < p->n; j++) roots[j] = sqrt(square[j * p->n + j]);
    for (index_t i = 0; i < p->n; i++)
        for (index_t j = 0; j <= i; j++) {
            const double entry = square[i * p->n + j], most = roots[i] * roots[j];
            sound &= fabs(entry - square[j * p->n + i]) <= ROUNDED * most && fabs(entry) <= 2 * most;
        }
    return sound;
}

static int is_semidefinite(Small *p) {
    for (index_t j = 0; j < p->n; j++) {
        const double entry = p->slot[HESSIAN][j * p->n + j];
        p->work[0][j] = entry > 0 ? ROUNDED * entry : 1;
    }
    return factorise_block(p, p->slot[HESSIAN], p->work[0], NULL, p->n, ROUNDED / 10);
}

/* Adds A' diag(weights) A to a symmetric matrix. */
WIDE static void add_gram(Small *p, const double *weights, double *square) {
    const index_t n = p->n, samples = p->samples;
    for (index_t j = 0; j < n; j++) {
        for (index_t k = 0; k < samples; k++) p->data[k] = weights[k] * p->design[j * samples + k];
        add_products(j + 1, samples, p->design, p->data, square + j * n);
        for (index_t k = 0; k < j; k++) square[k * n + j] = square[j * n + k];
    }
    spend(p->budget, (double)(n * n * samples) / 4);
}

static void centre_columns(Small *p) {
    const index_t samples = p->samples;
    for (index_t j = 0; j < p->n - 1; j++) {
        const double *column = p->slot[DESIGN] + j * samples;
        /* Taken from its first entry, a constant column vanishes exactly. */
        for (index_t k = 0; k < samples; k++) p->data[k] = column[k] - column[0];
        const double mean = p->means[j] = column[0] + dot(samples, p->data, p->slot[WEIGHTS]) / p->mass;
        for (index_t k = 0; k < samples; k++) p->design[j * samples + k] = column[k] - mean;
    }
    fill(samples, p->design + (p->n - 1) * samples, 1);
}

/* Also finds the gradient of the loss at zero. */
static int set_up_loss(Small *p) {
    const double *weights = p->slot[WEIGHTS], *targets = p->slot[TARGETS], *offset = p->slot[OFFSET];
    if (changed(p, BIT(DESIGN) | BIT(WEIGHTS))) {
        double mass = 0;
        for (index_t k = 0; k < p->samples; k++) mass += weights[k] >= 0 ? weights[k] : NAN;
        if (!((p->mass = mass) > 0)) return 0;
        if (p->intercept) centre_columns(p);
    }
    p->least_loss = 0;
    if (p->loss == SQUARES) {
        p->level = p->intercept ? dot(p->samples, weights, targets) / p->mass : 0;
        for (index_t k = 0; k < p->samples; k++) p->slopes[k] = weights[k] * (p->fit[k] = offset[k] - (targets[k] - p->level));
        p->loss_at_zero = dot(p->samples, p->slopes, p->fit) / 2;
    } else
        for (index_t k = 0; k < p->samples; k++) {
            p->slopes[k] = weights[k] * loss_at(p->loss, p->shape, offset[k], targets[k], 0).slope;
            p->least_loss += weights[k] * least_loss(p->loss, p->shape, targets[k]);
        }
    add_products(p->n, p->samples, p->design, p->slopes, p->at_zero), p->report[PRODUCTS]++;
    return isfinite(p->least_loss);
}

/* An entry that is free may be an intercept, beside which far targets would hide all the others. */
static int targets_are_far(const Small *p) {
    const double *weights = p->slot[WEIGHTS], *targets = p->slot[TARGETS];
    if (!p->has_free_entry || !(p->loss == SQUARES || p->loss == HUBER)) return 0;
    const double sum = dot(p->samples, weights, targets), squares = weighted_dot(p->samples, targets, weights, targets);
    return sum * sum > (1 - CENTRED) * p->mass * squares;
}

/* An H that is diagonal goes to `shift` instead. */
static void set_up_fixed_hessian(Small *p) {
    const index_t n = p->n;
    const double *ridge = p->slot[RIDGE] + n;
    const int was_dense = p->is_dense;
    p->is_dense = p->loss || p->has_row_ridge;
    for (index_t j = 0; j < n && !p->is_dense && p->loaded & BIT(HESSIAN); j++) {
        const double *row = p->slot[HESSIAN] + j * n;
        p->is_dense = !(largest_magnitude(j, row) == 0 && row[j] >= 0 && largest_magnitude(n - j - 1, row + j + 1) == 0);
    }
    if (p->is_dense) copy(n * n, p->fixed, p->slot[HESSIAN]);
    else if (was_dense) fill(n * n, p->fixed, 0);
    for (index_t k = 0; k < p->m; k++)
        for (index_t j = 0; j < n && ridge[k] != 0; j++) add_normal(p, n + k, ridge[k] * p->slot[ROWS][k * n + j], p->fixed + j * n);
    if (p->loss == SQUARES) add_gram(p, p->slot[WEIGHTS], p->fixed);
}

static double least_share(const Small *p) { return p->loss && p->has_free_entry ? CENTRED : DEFINITE; }

/* Of the Hessian plus this multiple of the identity in its units. */
static int factorise_hessian(Small *p, double proximal) {
    double *shift = p->work[0];
    int positive = 1;
    p->proximal = proximal;
    for (index_t j = 0; j < p->n; j++) {
        shift[j] = p->shift[j] + (proximal ? proximal * pow(p->units[j], 2) : 0);
        positive &= (p->is_dense ? p->diagonal[j] + shift[j] : shift[j]) > 0;
    }
    if (!p->is_dense) copy(p->n, p->root.entries, shift);
    return positive && (!p->is_dense || factorise_block(p, p->hessian, shift, NULL, p->n, proximal ? JITTER : least_share(p)));
}

/* It leaves no usable factor. */
static int is_definite_where_curved(Small *p) {
    double *shift = p->work[0];
    for (index_t j = 0; j < p->n; j++) shift[j] = p->shift[j] + (p->diagonal[j] == 0);
    return factorise_block(p, p->hessian, shift, NULL, p->n, least_share(p));
}

static void set_row_units(Small *p, const double *squares) {
    for (index_t k = 0; k < p->m; k++) {
        const Row row = row_of(p, k);
        double sum = row.columns ? 0 : weighted_dot(p->n, row.values, squares, row.values);
        for (index_t e = 0; row.columns && e < row.count; e++) sum += pow(row.values[e], 2) * squares[row.columns[e]];
        p->units[p->n + k] = sum > 0 ? 1 / sqrt(sum) : 1;
    }
}

/* Those of the Hessian's diagonal; where that does not suffice, those of Ruiz's iteration. */
static void set_units(Small *p) {
    const index_t n = p->n;
    const double largest = largest_magnitude(n, p->diagonal);
    const int passes = p->m && !p->definite ? RUIZ_PASSES : 0;
    double *squares = p->work[0], *sums = p->work[1]; /* of the typical entry of x, and of each column */
    for (index_t j = 0; j < n; j++) squares[j] = 1 / (p->diagonal[j] > 0 ? p->diagonal[j] : largest > 0 ? largest : 1);
    for (int pass = 0;; pass++) {
        set_row_units(p, squares);
        p->curvature = dot(n, p->diagonal, squares) / (double)n;
        if (pass == passes) break;
        for (index_t j = 0; j < n; j++) sums[j] = largest > 0 ? p->diagonal[j] / p->curvature : 0;
        for (index_t k = 0; k < p->m; k++) {
            const Row row = row_of(p, k);
            for (index_t e = 0; e < row.count; e++) sums[column_at(row, e)] += pow(row.values[e] * p->units[n + k], 2);
        }
        for (index_t j = 0; j < n; j++) squares[j] = sums[j] > 0 ? sqrt(squares[j] / sums[j]) : squares[j];
    }
    for (index_t j = 0; j < n; j++) p->units[j] = 1 / sqrt(squares[j]);
}

/* Of these sizes without the zeros, rounded ones too: the least, and the median to within a factor of two. */
WIDE static void summarise(index_t number, double *sizes, double *least, double *median) {
    double high = largest_magnitude(number, sizes);
    index_t count = 0;
    for (index_t k = 0; k < number; k++) {
        const int counts = (sizes[k] > 0) | (-sizes[k] > ZERO * high);
        sizes[k] = counts ? fabs(sizes[k]) : INFINITY, count += counts;
    }
    double low = lesser(least_of(number, sizes), high);
    for (*least = low; high > 2 * low && high < INFINITY;) {
        const double middle = sqrt(low) * sqrt(high);
        index_t below = 0;
        for (index_t k = 0; k < number; k++) below += sizes[k] <= middle;
        *(2 * below >= count ? &high : &low) = middle;
    }
    *median = high;
}

/* It is negative for a datum that is tiny as the user wrote it. */
static double size_of(double datum, double unit) { return fabs(datum) < NO_BOUND ? fabs(datum) * (fabs(datum) > ZERO ? unit : -unit) : 0; }

/* The column of a row's only entry; -1 if it has none, or several. */
static index_t lone_column(Row row) {
    index_t entries = 0, last = 0;
    for (index_t e = 0; e < row.count && entries < 2; e++)
        if (row.values[e] != 0) entries++, last = e;
    return entries == 1 ? column_at(row, last) : -1;
}

/* The sizes of the data, as prepare/scaling.py has them. A fixed unknown says nothing about the others,
 * and nor does a bound that leaves zero more `room` than this. */
static void measure(Small *p, double room) {
    const Pieces g = primal_pieces(p);
    const index_t n = p->n - p->intercept, all = p->n + p->m;
    const double *units = p->units;
    double *of_f = p->data, *first = of_f + n, *second = first + all, *third = second + all;
    for (index_t j = 0; j < n; j++) of_f[j] = size_of(p->at_zero[j], 1 / units[j]);
    for (index_t i = 0; p->has_slopes && i < all; i++) first[i] = size_of(g.left[i], 1 / units[i]), second[i] = size_of(g.right[i], 1 / units[i]);
    summarise(n + p->has_slopes * 2 * all, p->data, &p->slope_least, &p->slope_typical);
    for (index_t j = 0; j < n; j++) of_f[j] = size_of(p->at_zero[j], p->curvature > 0 ? 1 / (units[j] * p->curvature) : 0);
    for (index_t i = 0; i < all; i++) first[i] = size_of(g.lower[i], units[i] * (g.lower[i] >= -room)), second[i] = size_of(g.upper[i], units[i] * (g.upper[i] <= room));
    for (index_t i = 0; p->has_slopes && i < all; i++) third[i] = g.left[i] < g.right[i] ? size_of(g.kink[i], units[i]) : 0;
    for (index_t k = 0; k < p->equalities.size; k++) {
        const index_t i = p->equality[k];
        if (i < n || (i >= p->n && lone_column(row_of(p, i - p->n)) >= 0)) first[i] = second[i] = 0;
    }
    summarise(n + (2 + p->has_slopes) * all, p->data, &p->length_least, &p->length_typical);
    const double bent = p->curvature * p->length_least;
    if (bent > 0 && !(p->slope_least > 0 && p->slope_least < bent)) p->slope_least = bent;
    p->slope_typical = greater(p->slope_typical, p->curvature * p->length_typical);
}

/* Overwrites v with the inverse of the factorised Hessian times v. */
WIDE static void apply_inverse(const Small *p, double *v) {
    if (p->is_dense) return factor_forward(&p->root, v), factor_backward(&p->root, v);
    for (index_t j = 0; j < p->n; j++) v[j] /= p->root.entries[j];
}

static int factorise_equalities(Small *p) {
    Factor *factor = &p->equalities;
    double *column = p->work[0], *floors = p->work[1];
    if (factor->size > factor->stride) {
        free(factor->entries);
        factor->entries = malloc((size_t)(factor->size * factor->size) * sizeof(double));
        if (!(factor->stride = factor->entries ? factor->size : 0)) return 0;
    }
    fill(p->n, p->movable, 1);
    for (index_t k = 0; k < factor->size; k++) {
        double *row = factor_row(factor, k);
        const index_t i = p->equality[k], fixed = i < p->n ? i : lone_column(row_of(p, i - p->n));
        if (fixed >= 0) p->movable[fixed] = 0;
        fill(p->n, column, 0), add_normal(p, i, 1, column);
        apply_inverse(p, column);
        for (index_t l = k; l < factor->size; l++) row[l] = image_at(p, p->equality[l], column);
        floors[k] = row[k] > 0 ? 10 * JITTER * row[k] : 1;
    }
    factor_compute(factor, floors, p->budget);
    for (index_t i = 0; i < p->n + p->m; i++) p->damping[i] = JITTER / (pow(p->units[i], 2) * (p->curvature + p->proximal));
    return !p->budget->stopped;
}

/* What depends on the Hessian. `definite` is -1 until that is known, which rows need at once. */
WIDE static int set_up_model(Small *p, int new_hessian, int new_equalities) {
    if (new_hessian) {
        if (p->loss > SQUARES) copy(p->n * p->n, p->hessian, p->fixed), add_gram(p, p->curvatures, p->hessian);
        for (index_t j = 0; j < p->n; j++) p->diagonal[j] = (p->is_dense ? p->hessian[j * p->n + j] : 0) + p->shift[j];
        p->definite = p->m ? factorise_hessian(p, 0) : -1;
        set_units(p), forget_dual(p);
    }
    measure(p, NO_BOUND);
    if (!p->m) return 1;
    if (!p->definite) {
        const double ratio = p->slope_typical / p->length_typical;
        const double wanted = PROXIMAL * (ratio > 0 && ratio < INFINITY ? ratio : greater(p->curvature, 1));
        /* The flat directions of a loss need the search, unless they are just unknowns that it lacks. */
        if (p->loss && (p->loss > SQUARES || (new_hessian && !is_definite_where_curved(p)))) return 0;
        if (!(wanted < 10 * p->proximal && p->proximal < 10 * wanted) && (new_equalities = 1) && !factorise_hessian(p, wanted)) return 0;
    }
    if (!(new_hessian || new_equalities)) return 1;
    return forget_dual(p), factorise_equalities(p);
}

/* All but the Hessian of a loss that is not quadratic, which needs a point. */
WIDE static int set_up(Small *p, double noise) {
    const unsigned tables = BIT(LOWER) | BIT(UPPER) | BIT(KINK) | BIT(LEFT) | BIT(RIGHT) | BIT(RIDGE) | BIT(ROWS);
    const unsigned squares = BIT(HESSIAN) | (p->loss == SQUARES ? BIT(DESIGN) | BIT(WEIGHTS) : 0);
    const int had_row_ridge = p->has_row_ridge, had_free_entry = p->has_free_entry;
    int new_equalities = 0;
    if (changed(p, BIT(ROWS)) && !set_up_rows(p)) return 0;
    if (changed(p, tables) && !set_up_pieces(p, noise, &new_equalities)) return 0;
    if (changed(p, BIT(DESIGN) | BIT(WEIGHTS) | BIT(TARGETS) | BIT(OFFSET) | BIT(LINEAR))) {
        copy(p->n, p->at_zero, p->slot[LINEAR]);
        if (p->loss && !set_up_loss(p)) return 0;
        copy(p->n, p->linear, p->loss == SQUARES ? p->at_zero : p->slot[LINEAR]);
    }
    if (targets_are_far(p)) return 0;
    p->has_row_ridge = largest_magnitude(p->m, p->slot[RIDGE] + p->n) != 0;
    if (changed(p, squares | (p->has_row_ridge || had_row_ridge ? BIT(ROWS) : 0))) set_up_fixed_hessian(p);
    const int in_shift = !p->is_dense && p->loaded & BIT(HESSIAN), is_new = p->is_dense && changed(p, p->loaded & BIT(HESSIAN));
    for (index_t j = 0; j < p->n; j++) p->shift[j] = p->slot[RIDGE][j] + (in_shift ? p->slot[HESSIAN][j * p->n + j] : 0);
    /* A new H has to be convex. If it is the whole Hessian, the factor that rows need may show that. */
    const int is_whole = p->m && !p->loss && !p->has_row_ridge && !(p->loaded & BIT(RIDGE));
    if (is_new && !(is_symmetric(p) && (is_whole || is_semidefinite(p)))) return 0;
    if (p->loss > SQUARES) return 1;
    const int new_hessian = changed(p, squares | BIT(ROWS) | BIT(RIDGE)) || (p->loss && had_free_entry != p->has_free_entry);
    if (!set_up_model(p, new_hessian, new_equalities)) return 0;
    return !(is_new && is_whole && !p->definite) || (is_semidefinite(p) && factorise_hessian(p, p->proximal));
}

#endif
