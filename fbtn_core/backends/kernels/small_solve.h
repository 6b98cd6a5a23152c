/* Newton's method for a small problem. Each quadratic model is minimised exactly, by pivoting.
 *
 * Without rows that happens in x. With rows it happens in the multipliers, as in the dual method
 * of Goldfarb and Idnani, once the equalities are eliminated. A singular Hessian gets a proximal
 * term. For a quadratic f, any step after the first only removes that term's bias and rounding, and counts as no iteration.
 */
#ifndef FBTN_SMALL_SOLVE_H
#define FBTN_SMALL_SOLVE_H

#include "small_check.h"

#define SETTLED 1e-8 /* with a smaller error, the last Hessian serves again */
#define EXPANDED 1e-3 /* the least share of its parts that a sum of squares may keep */
#define RELEASE 0.03 /* of the damping on a loss's flat parts, after a full step */
enum { MOST_ITERATIONS = 30, MOST_REFINEMENTS = 4, MOST_HALVINGS = 20 };

static void predict(Small *p) {
    copy(p->samples, p->fit, p->slot[OFFSET]), p->report[PRODUCTS]++;
    for (index_t j = 0; j < p->n; j++)
        if (p->slot[X][j] != 0) add_row(p->samples, p->fit, p->slot[X][j], p->design + j * p->samples);
}

/* The gradient of f, and that of the Lagrangian without g. */
WIDE static void differentiate(Small *p, double damping) {
    const double *x = p->slot[X], *weights = p->slot[WEIGHTS];
    for (index_t j = 0; j < p->n; j++) p->gradient[j] = p->linear[j] + p->shift[j] * x[j];
    if (p->is_dense) add_products(p->n, p->n, p->fixed, x, p->gradient);
    if (p->loss > SQUARES) {
        predict(p), p->loss_value = 0;
        for (index_t k = 0; k < p->samples; k++) {
            const Sample one = weights[k] > 0 ? loss_at(p->loss, p->shape, p->fit[k], p->slot[TARGETS][k], damping) : (Sample){0};
            p->loss_value += weights[k] * one.value;
            p->slopes[k] = weights[k] * one.slope, p->curvatures[k] = weights[k] * one.curvature;
        }
        add_products(p->n, p->samples, p->design, p->slopes, p->gradient), p->report[PRODUCTS]++;
    }
    copy(p->n, p->slope, p->gradient);
    for (index_t i = p->n; i < p->n + p->m; i++) add_normal(p, i, p->slot[Y][i], p->slope);
}

static void evaluate(Small *p, double damping) {
    image(p, p->slot[X], p->z), p->report[PRODUCTS] += p->m > 0;
    differentiate(p, damping);
}

/* At the point that has been evaluated. Where the expansion of squares would cancel, they are summed from the data. */
WIDE static double objective(Small *p) {
    const double *x = p->slot[X], *z = p->z + p->n, rest = pieces_value(p) + *p->slot[CONSTANT];
    double *slope = p->work[0];
    if (p->loss <= SQUARES) {
        const double smooth = p->loss_at_zero + (dot(p->n, x, p->linear) + dot(p->n, x, p->gradient)) / 2;
        if (!p->loss) return smooth + rest;
        p->loss_value = smooth - weighted_dot(p->n, x, p->shift, x) / 2; /* if the loss is all of f, as for a gap */
        if (p->loss_value > EXPANDED * (p->loss_at_zero + weighted_dot(p->n, x, p->diagonal, x))) return smooth + rest;
        predict(p);
        for (index_t k = 0; k < p->samples; k++) p->fit[k] -= p->slot[TARGETS][k] - p->level;
        p->loss_value = weighted_dot(p->samples, p->fit, p->slot[WEIGHTS], p->fit) / 2;
    }
    for (index_t j = 0; j < p->n; j++) slope[j] = 2 * p->slot[LINEAR][j] + p->shift[j] * x[j];
    if (p->loaded & BIT(HESSIAN)) add_products(p->n, p->n, p->slot[HESSIAN], x, slope);
    return (dot(p->n, slope, x) + weighted_dot(p->m, z, p->slot[RIDGE] + p->n, z)) / 2 + p->loss_value + rest;
}

/* Pivots until the violations have fallen to the rounding of their start, or of numbers of this size.
 * Returns 0 if more entries are free than the factor has room for. */
WIDE static int pivot(Small *p, Model *model, double size) {
    Face face = prepare(model, p->faces, p->marks);
    if (count_free(model) > p->n + SPARE_MEMBERS) return 0;
    const index_t worst = worst_entry(model);
    const double start = worst < 0 ? 0 : violation_size(model, worst);
    model->goal = greater(5 * JITTER * start, 4 * DBL_EPSILON * size), model->jitter = JITTER;
    model->budget = p->budget, model->members = p->members, model->factor = p->face;
    if (p->m) pivot_to_goal(model, &face, p->n + SPARE_MEMBERS);
    else minimise_on(model, &face);
    p->face = model->factor;
    p->report[PIVOTS] += (double)model->pivots, p->report[FACTORISATIONS] += (double)model->factorisations;
    return 1;
}

static void primal_step(Small *p) {
    double *gradient = p->work[0], *units = p->work[1];
    Model model = {p->n, p->hessian, primal_pieces(p), p->slot[X], gradient, .units = units};
    for (index_t j = 0; j < p->n; j++) {
        units[j] = 1 / p->units[j];
        p->damping[j] = p->diagonal[j] > 0 ? p->shift[j] : pow(JITTER * p->units[j], 2);
    }
    copy(p->n, gradient, p->gradient), model.pieces.ridge = p->damping;
    pivot(p, &model, largest_in_units(p, p->n, p->slot[X]));
}

/* Overwrites a slope with the Newton step that keeps the equalities, or `restores` them. Gives their multipliers. */
WIDE static void constrained_step(Small *p, double *step, double *multipliers, int restores) {
    const index_t count = p->equalities.size;
    double *correction = p->data;
    for (index_t j = 0; j < p->n; j++) step[j] = -step[j];
    apply_inverse(p, step);
    spend(p->budget, (double)((p->is_dense ? p->n * p->n : p->n) * (1 + (count > 0)) + count * count));
    if (!count) return;
    for (index_t k = 0; k < count; k++) {
        const index_t i = p->equality[k];
        multipliers[k] = image_at(p, i, step) + (restores ? p->z[i] - p->table[i] : 0);
    }
    factor_forward(&p->equalities, multipliers), factor_backward(&p->equalities, multipliers);
    fill(p->n, correction, 0);
    for (index_t k = 0; k < count; k++) add_normal(p, p->equality[k], multipliers[k], correction);
    apply_inverse(p, correction), add_row(p->n, step, -1, correction);
}

WIDE static void form_dual_row(Small *p, index_t i, double *row) {
    fill(p->n, p->work[3], 0), add_normal(p, i, -1, p->work[3]);
    constrained_step(p, p->work[3], p->work[4], 0), image(p, p->work[3], row);
    row[i] = greater(row[i], 0), p->known[i] = 1;
    spend(p->budget, (double)(p->values ? p->starts[p->m] : p->m * p->n));
}

/* Of the dual's Hessian. Few rows are ever active, so each is formed when it is first needed. */
static const double *dual_row(void *problem, index_t i) {
    Small *p = problem;
    if (p->known[i]) return p->dual_rows[i];
    if (!p->dual_rows[i] && !(p->dual_rows[i] = malloc((size_t)(p->n + p->m) * sizeof(double))))
        return p->budget->most = 0, p->z; /* any numbers will do, since the test refuses the point */
    return form_dual_row(p, i, p->dual_rows[i]), p->dual_rows[i];
}

/* The conjugate of the pieces has kinks at their slopes, and their bounds and kink as its slopes.
 * It is measured from y, so that a change below the rounding of y still moves x. */
static Pieces dual_pieces(const Small *p) {
    const Pieces g = primal_pieces(p);
    const index_t all = p->n + p->m;
    double *first = p->data + p->n, *second = first + all;
    INDEPENDENT
    for (index_t i = 0; i < all; i++) {
        const double down = g.left[i] - p->slot[Y][i], up = g.right[i] - p->slot[Y][i];
        const int is_open = g.lower[i] < g.upper[i];
        first[i] = is_open ? down : 0, second[i] = is_open ? up : 0;
    }
    return (Pieces){first, second, first, g.kink, g.kink, p->damping, p->beyond, p->beyond + all};
}

static void dual_step(Small *p) {
    const index_t n = p->n, all = n + p->m;
    const Pieces g = primal_pieces(p), dual = dual_pieces(p);
    double *x = p->slot[X], *y = p->slot[Y], *step = p->work[0], *gradient = p->work[1], *change = p->work[2], low, high;
    Model model = {all, NULL, dual, change, gradient, .units = p->units, .row = dual_row, .rows_of = p};
    for (index_t j = 0; j < n; j++) step[j] = p->slope[j] + y[j];
    constrained_step(p, step, p->work[4], 1), image(p, step, gradient), fill(all, change, 0);
    for (index_t i = 0; i < all; i++) gradient[i] = -gradient[i] - p->z[i];
    if (!pivot(p, &model, largest_in_units(p, n, x))) return;

    for (index_t j = 0; j < n; j++) step[j] = p->slope[j] + y[j];
    for (index_t i = 0; i < all; i++) {
        if (change[i] == 0) continue;
        add_normal(p, i, change[i], step);
        y[i] = change[i] == dual.lower[i] ? g.left[i] : change[i] == dual.upper[i] ? g.right[i] : y[i] + change[i];
    }
    constrained_step(p, step, p->work[4], 1);
    for (index_t k = 0; k < p->equalities.size; k++) y[p->equality[k]] += p->work[4][k];
    for (index_t j = 0; j < n; j++) places_of(&g, j, y[j], &low, &high), x[j] = clip(x[j] + step[j], low, high);
    /* Rows may hold an entry at a kink or bound whose own multiplier does not. */
    const double rounding = 16 * DBL_EPSILON * greater(largest_in_units(p, n, x), largest_in_units(p, n, step));
    for (index_t j = 0; j < n; j++) {
        const double edges[] = {g.lower[j], g.upper[j], g.left[j] < g.right[j] ? g.kink[j] : INFINITY};
        for (int k = 0; k < 3; k++) x[j] = fabs(x[j] - edges[k]) * p->units[j] <= rounding ? edges[k] : x[j];
    }
}

/* Moves the multipliers into their domain, and frees no more of them than can be independent. */
static void start_multipliers(Small *p, int are_new) {
    const Pieces g = primal_pieces(p);
    double *y = p->slot[Y];
    index_t count = 0;
    for (index_t i = 0; are_new && i < p->n + p->m; i++)
        y[i] = i >= p->n ? y[i] - p->slot[RIDGE][i] * p->z[i] : clip(-p->slope[i], slope_below(&g, i, p->z[i]), slope_above(&g, i, p->z[i]));
    for (index_t i = 0; i < p->n + p->m; i++) {
        const double lower = g.lower[i], upper = g.upper[i], left = g.left[i], right = g.right[i];
        y[i] = clip(y[i], lower == -INFINITY ? left : -INFINITY, upper == INFINITY ? right : INFINITY);
        count += (y[i] != left) & (y[i] != right) & (lower < upper);
    }
    copy(p->n, p->slope, p->gradient);
    for (index_t i = p->n; i < p->n + p->m; i++) {
        if (count > p->n && g.lower[i] < g.upper[i]) y[i] = p->z[i] > g.kink[i] ? g.right[i] : g.left[i];
        add_normal(p, i, y[i], p->slope);
    }
}

/* Backtracks from the model's minimiser to `earlier`, until the objective is at most `most`. Returns the halvings. */
static int line_search(Small *p, const double *earlier, double most, double damping) {
    int halvings = 0;
    for (evaluate(p, RELEASE * damping); !(objective(p) <= most) && halvings < MOST_HALVINGS; halvings++) {
        for (index_t j = 0; j < p->n; j++) p->slot[X][j] = (p->slot[X][j] + earlier[j]) / 2;
        evaluate(p, lesser(damping / RELEASE, 1));
    }
    return halvings;
}

/* For a point whose error is within the goal. UNCERTIFIED if more iterations may help, and else NO_POINT. */
static int verdict(Small *p, const Demands *demands, const Misfit *misfit) {
    const double value = p->report[OBJECTIVE];
    measure_without_idle_bounds(p);
    if (!isfinite(value) || is_far_out(p, demands->far) || is_swamped(p, value, misfit->row_effect, demands->tol / 10)) return NO_POINT;
    if (demands->eps * misfit->leverage > demands->tol) return NO_POINT; /* x would not survive its rounding */
    const double *modulus = demands->gap == GAP_FROM_F ? p->diagonal : p->shift;
    const double gap = demands->gap ? duality_gap(p, modulus, misfit->residuals, misfit->sizes) + misfit->row_effect : INFINITY;
    if (gap <= demands->tol / 10 * fabs(value)) return p->report[GAP] = gap ? gap / fabs(value) : 0, CERTIFIED;
    if (gap < INFINITY && misfit->error > EXACT) return UNCERTIFIED;
    if (has_flat_parts(p->loss)) {
        evaluate(p, 0);
        if (!set_up_model(p, 1, 0)) return NO_POINT;
    }
    return p->m || has_no_flat_direction(p, misfit->sizes) ? CERTIFIED : NO_POINT;
}

static int iterate(Small *p, const Demands *demands, int may_be_optimal, double *history) {
    const int most = p->loss > SQUARES && demands->max_iter < MOST_ITERATIONS ? demands->max_iter : MOST_ITERATIONS;
    const int unfinished = p->proximal > 0 ? NO_POINT : UNCERTIFIED; /* a proximal term may have held x far back */
    double *earlier = p->earlier, damping = 1, lowest = INFINITY;
    for (int iteration = 0, idle = 0;; iteration++) {
        const Misfit misfit = iteration || may_be_optimal ? misfit_of(p) : (Misfit){1};
        const int is_biased = p->proximal > 0 && iteration && misfit.error > EXACT && misfit.error < lowest / 2;
        const int is_near = misfit.error <= demands->goal && !is_biased;
        if (is_near || (history && !iteration) || p->loss > SQUARES) p->report[OBJECTIVE] = objective(p);
        p->report[ITERATIONS] = p->loss > SQUARES ? iteration : iteration > 0, p->report[RESIDUAL] = misfit.error;
        if (history) history[2 * iteration] = p->report[OBJECTIVE], history[2 * iteration + 1] = misfit.error;
        if (isnan(misfit.error)) return NO_POINT;
        const int found = is_near ? verdict(p, demands, &misfit) : UNCERTIFIED;
        if (found != UNCERTIFIED) return found == CERTIFIED ? CERTIFIED : UNCERTIFIED;
        /* Only a proximal term or a loss explains an error that is large and does not fall. */
        const int may_be_slow = (p->loss > SQUARES || p->proximal > 0) && misfit.error > SETTLED;
        idle = misfit.error < lowest / 2 || may_be_slow ? 0 : idle + 1, lowest = lesser(lowest, misfit.error);
        if (!can_afford_more(p->budget)) return NO_POINT;
        if (iteration == most || idle == MOST_REFINEMENTS) return misfit.error < 100 * demands->goal ? UNCERTIFIED : unfinished;
        if (iteration > 1 && is_far_out(p, demands->far)) return unfinished;

        const int is_stale = iteration && p->loss > SQUARES && (misfit.error > SETTLED || has_flat_parts(p->loss));
        if (is_stale && !set_up_model(p, 1, 0)) return UNCERTIFIED;
        copy(p->n, earlier, p->slot[X]);
        if (p->m) dual_step(p);
        else primal_step(p);
        if (p->loss <= SQUARES) {
            evaluate(p, 0);
            continue;
        }
        /* The first step has to reach the rows, whatever that costs. */
        const double before = p->report[OBJECTIVE], rounding = demands->goal * (fabs(before) + fabs(p->loss_value));
        const int halvings = line_search(p, earlier, p->m && !iteration ? DBL_MAX : before + rounding, damping);
        if (halvings == MOST_HALVINGS) return NO_POINT;
        damping = halvings ? lesser(damping / RELEASE, 1) : RELEASE * damping;
    }
}

/* From the x and y that are loaded, or else from the last solution. Writes p->report. */
WIDE static void small_solve(Small *p, const Demands *demands, double *history) {
    double *x = p->slot[X], *intercept = x + p->n - 1;
    const int is_new_start = changed(p, BIT(X)), has_new_data = p->changed != 0, has_new_rows = changed(p, BIT(ROWS));
    const Pieces g = primal_pieces(p);
    int outcome = NO_POINT;
    fill(REPORT, p->report, 0), p->report[GAP] = NAN;
    p->budget->most = p->budget->spent + demands->most_work;
    if (is_new_start) p->face.size = 0, p->proximal = p->m && !p->definite ? 0 : p->proximal;
    if (set_up(p, demands->noise)) {
        p->changed = 0;
        for (index_t j = 0; j < p->n; j++) x[j] = clip(x[j], g.lower[j], g.upper[j]);
        if (p->intercept) *intercept += dot(p->n - 1, p->means, x) - p->level;
        /* The image of the last solution still serves, if only the costs and bounds have moved. */
        if (has_new_rows || memcmp(x, p->z, (size_t)p->n * sizeof(double))) evaluate(p, 1);
        else differentiate(p, 1);
        if (p->m) start_multipliers(p, is_new_start);
        if (p->loss <= SQUARES || set_up_model(p, 1, 0)) outcome = iterate(p, demands, is_new_start || !has_new_data, history);
        if (p->intercept) p->report[INTERCEPT] = *intercept -= dot(p->n - 1, p->means, x) - p->level;
    }
    /* Whatever was cut short is done again. */
    if (outcome == NO_POINT || p->budget->stopped) p->changed = ~0u;
    p->report[OUTCOME] = outcome;
}

#endif
