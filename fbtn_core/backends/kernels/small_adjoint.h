/* The rates of a small problem's solution as it is tilted, and from them the gradient in its data.
 *
 * They solve Newton's system on the face where the solution lies.
 */
#ifndef FBTN_SMALL_ADJOINT_H
#define FBTN_SMALL_ADJOINT_H

#include "small_solve.h"

#define SOLVED 1e-11 /* of the tilt: the residual that ends the refinement */
enum { MOST_ADJOINT_STEPS = 12 };

/* They borrow memory that the solve is done with. `per_sample` is that of the predictions. */
typedef struct {
    double *dz, *dy, *residual, *step, *change, *per_sample;
} Rates;

/* The bound or kink at which an entry with this multiplier is held. */
static double edge_of(const Pieces *g, index_t i, double y) {
    return y < g->left[i] ? g->lower[i] : y > g->right[i] ? g->upper[i] : g->kink[i];
}

/* Of a multiplier's distance from a slope and an entry's from its edge, one is only rounding. */
static int is_held(const Small *p, const Pieces *g, index_t i) {
    const double y = p->slot[Y][i], force = lesser(fabs(y - g->left[i]), fabs(y - g->right[i]));
    const double slack = fabs(p->z[i] - edge_of(g, i, y)) * pow(p->units[i], 2);
    return g->lower[i] < g->upper[i] && force * p->length_typical > slack * p->slope_typical;
}

/* The tilt plus H dx + C'dy. Returns its size. */
WIDE static double adjoint_residual(const Small *p, const Rates *r) {
    double size = 0;
    for (index_t j = 0; j < p->n; j++) r->residual[j] = p->slot[TILT][j] + p->shift[j] * r->dz[j] + r->dy[j];
    if (p->is_dense) add_products(p->n, p->n, p->hessian, r->dz, r->residual);
    for (index_t i = p->n; i < p->n + p->m; i++) add_normal(p, i, r->dy[i], r->residual);
    for (index_t j = 0; j < p->n; j++) size = worse(size, fabs(r->residual[j]) / p->units[j]);
    return size;
}

static int rates_without_rows(Small *p, const Rates *r) {
    const Pieces g = primal_pieces(p);
    index_t size = 0;
    for (index_t j = 0; j < p->n; j++)
        if (slope_below(&g, j, p->z[j]) == slope_above(&g, j, p->z[j])) r->step[size] = -p->slot[TILT][j], p->members[size++] = j;
    if (!factorise_block(p, p->hessian, p->shift, p->members, size, least_share(p))) return 0;
    factor_forward(&p->root, r->step), factor_backward(&p->root, r->step);
    for (index_t k = 0; k < size; k++) r->dz[p->members[k]] = r->step[k];
    adjoint_residual(p, r);
    for (index_t j = 0; j < p->n; j++) r->dy[j] = -r->residual[j];
    for (index_t k = 0; k < size; k++) r->dy[p->members[k]] = 0;
    return 1;
}

/* That of the dual's Hessian on the entries that are held. */
WIDE static int factorise_held(Small *p, double *floors) {
    const Pieces g = primal_pieces(p);
    index_t size = 0;
    for (index_t i = 0; i < p->n + p->m; i++)
        if (is_held(p, &g, i)) p->members[size++] = i;
    if (size > p->face.stride) return 0;
    for (index_t k = 0; k < size; k++) {
        const double *whole = dual_row(p, p->members[k]);
        double *row = factor_row(&p->face, k);
        for (index_t l = k; l < size; l++) row[l] = whole[p->members[l]];
        row[k] += floors[k] = p->damping[p->members[k]];
    }
    p->face.size = size, factor_compute(&p->face, floors, p->budget);
    return can_afford_more(p->budget);
}

/* Further steps remove the bias of a proximal term. They do not end if the solution is not unique. */
WIDE static int rates_with_rows(Small *p, const Rates *r) {
    if (!factorise_held(p, r->change)) return 0;
    const index_t n = p->n, size = p->face.size;
    const double goal = SOLVED * adjoint_residual(p, r);
    for (int steps = 0; steps < MOST_ADJOINT_STEPS; steps++) {
        copy(n, r->step, r->residual), constrained_step(p, r->step, p->work[4], 0);
        if (size) {
            add_row(n, r->step, 1, r->dz);
            for (index_t k = 0; k < size; k++) r->change[k] = image_at(p, p->members[k], r->step);
            factor_forward(&p->face, r->change), factor_backward(&p->face, r->change);
            for (index_t k = 0; k < size; k++) r->dy[p->members[k]] += r->change[k], add_normal(p, p->members[k], r->change[k], r->residual);
            copy(n, r->step, r->residual), constrained_step(p, r->step, p->work[4], 0);
        }
        for (index_t k = 0; k < p->equalities.size; k++) r->dy[p->equality[k]] += p->work[4][k];
        add_row(n, r->dz, 1, r->step);
        /* What moves a held entry counts as the force that it would take. */
        double strain = 0;
        for (index_t k = 0; k < size + p->equalities.size; k++) {
            const index_t i = k < size ? p->members[k] : p->equality[k - size];
            strain = worse(strain, fabs(image_at(p, i, r->dz)) * p->units[i] * (p->definite ? p->curvature : p->proximal));
            if (i < n) r->dz[i] = 0;
        }
        if (worse(strain, adjoint_residual(p, r)) <= goal) return copy(n, r->step, r->dz), image(p, r->step, r->dz), 1;
    }
    return 0;
}

/* Of the point that `small_solve` has certified. Returns 0 if that needs the care of the general solvers. */
WIDE static int small_adjoint(Small *p, Rates *r) {
    const index_t all = p->n + p->m;
    const Pieces g = primal_pieces(p);
    double *x = p->slot[X];
    *r = (Rates){p->faces, p->faces + all, p->faces + 2 * all, p->faces + 3 * all, p->faces + 4 * all, p->data};
    fill(2 * all, p->faces, 0);
    if (p->loss) { /* the solve has left the predictions or the Hessian behind */
        const double centring = p->intercept ? dot(p->n - 1, p->means, x) - p->level : 0;
        x[p->n - 1] += centring;
        if (p->loss == SQUARES) predict(p);
        else evaluate(p, 0);
        x[p->n - 1] -= centring;
        if (p->loss > SQUARES && !set_up_model(p, 1, 0)) return 0;
    }
    /* The test has no use for the multipliers of x, so they may be those of the start. */
    for (index_t j = 0; j < p->n; j++) p->slot[Y][j] = clip(-p->slope[j], slope_below(&g, j, p->z[j]), slope_above(&g, j, p->z[j]));
    const int found = p->m ? rates_with_rows(p, r) : rates_without_rows(p, r);
    p->face.size = 0;
    fill(p->samples, r->per_sample, 0);
    for (index_t j = 0; j < p->n && p->loss; j++) add_row(p->samples, r->per_sample, r->dz[j], p->design + j * p->samples);
    return found;
}

static Sample sample_at(const Small *p, index_t k, double more) {
    return loss_at(p->loss, p->shape, p->fit[k], p->slot[TARGETS][k] - p->level + more, 0);
}

/* The slot of the bound or the kink that holds an entry. */
static int holder_of(const Small *p, index_t i) {
    const Pieces g = primal_pieces(p);
    const double z = p->z[i], to_lower = fabs(z - g.lower[i]), to_upper = fabs(z - g.upper[i]);
    if (g.left[i] < g.right[i] && fabs(z - g.kink[i]) < lesser(to_lower, to_upper)) return KINK;
    if (to_lower == to_upper ? p->slot[Y][i] > g.right[i] : to_upper < to_lower) return g.upper[i] == p->slot[UPPER][i] ? UPPER : KINK;
    return g.lower[i] == p->slot[LOWER][i] ? LOWER : KINK;
}

/* The gradient in entry i of a slot that is a vector. */
static double vector_gradient(const Small *p, const Rates *r, int slot, index_t i) {
    if (slot == LINEAR) return r->dz[i];
    if (slot <= OFFSET) {
        const Sample one = sample_at(p, i, 0);
        const double weight = p->slot[WEIGHTS][i], rate = r->per_sample[i];
        if (slot == WEIGHTS) return one.slope * rate;
        if (slot == OFFSET || p->loss < POISSON) return weight ? (slot == OFFSET ? weight : -weight) * one.curvature * rate : 0;
        return weight ? weight * (sample_at(p, i, 1).slope - one.slope) * rate : 0; /* it is linear in the target */
    }
    if (slot <= KINK) return r->dy[i] != 0 && holder_of(p, i) == slot ? -r->dy[i] : 0;
    if (slot == RIDGE) return p->z[i] * r->dz[i];
    return (slot == LEFT ? p->z[i] < p->slot[KINK][i] : p->z[i] > p->slot[KINK][i]) * r->dz[i];
}

/* The gradient in row i of a slot that is a matrix is this sum of multiples of dx and x. */
static void row_gradient(const Small *p, const Rates *r, int slot, index_t i, double *of_dx, double *of_x) {
    if (slot == HESSIAN) *of_dx = p->z[i] / 2, *of_x = r->dz[i] / 2;
    else if (slot == DESIGN) *of_dx = p->slot[WEIGHTS][i] ? p->slot[WEIGHTS][i] * sample_at(p, i, 0).slope : 0, *of_x = vector_gradient(p, r, OFFSET, i);
    else i += p->n, *of_dx = p->slot[Y][i] + p->slot[RIDGE][i] * p->z[i], *of_x = r->dy[i] + p->slot[RIDGE][i] * r->dz[i];
}

/* The reverse of `load`: adds the gradient to the doubles of a source. A stride of zero sums. */
WIDE static void add_gradient(const Small *p, const Rates *r, const Source *s, index_t member) {
    char *to = (char *)s->entries + member * s->member_stride;
    for (index_t i = 0; i < s->rows; i++, to += s->row_stride) {
        double of_dx = 0, of_x = 0;
        if (s->slot <= ROWS) row_gradient(p, r, s->slot, s->first / p->n + i, &of_dx, &of_x);
        for (index_t j = 0; j < s->columns; j++) {
            const double gradient = s->slot <= ROWS ? of_dx * r->dz[j] + of_x * p->z[j] : vector_gradient(p, r, s->slot, s->first + i * s->columns + j);
            *(double *)(to + j * s->column_stride) += s->scale * gradient;
        }
    }
}

#endif
