/* Minimises a quadratic model plus pieces plus a norm of each block, one block at a time.
 *
 * A block of one entry is minimised exactly, and a larger one takes a forward-backward step.
 * Every step lowers the objective. The sweeps end at the goal, or once their measured rate says
 * that the rest of the way would cost more than the budget.
 */
#ifndef FBTN_SWEEPS_H
#define FBTN_SWEEPS_H

#include "anderson.h"
#include "columns.h"
#include "pieces.h"

typedef struct {
    index_t n, blocks;
    Columns hessian;
    Pieces pieces;
    const index_t *starts; /* of each block among the entries; NULL if each entry is its own */
    const double *weights; /* of each block's norm */
    const double *origin, *slope; /* the slope includes the ridge */
    double *x;
    double goal;
    Budget *budget;
    index_t sweeps;
    /* Workspace. A Lipschitz constant of 0 has not been measured yet. */
    Move move, probe;
    double *diagonal, *lipschitz, *trial, *steps, *earlier;
    char *resting;
    index_t *order;
    uint64_t random;
} Sweeps;

enum { POWER_STEPS = 6, TRIAL_PERIOD = 6 /* the rate counts once 1/this of the budget is spent */ };

static index_t block_start(const Sweeps *s, index_t block) { return s->starts ? s->starts[block] : block; }

static double model_gradient(Sweeps *s, index_t j) {
    spend(s->budget, s->hessian.is_square ? 5 : entry_work(&s->hessian, j));
    return s->slope[j] + s->pieces.ridge[j] * (s->x[j] - s->origin[j]) + product_entry(&s->hessian, &s->move, j);
}

static void set_entry(Sweeps *s, index_t j, double value) {
    if (value == s->x[j]) return;
    move_entry(&s->hessian, &s->move, j, value - s->x[j]);
    spend(s->budget, entry_work(&s->hessian, j));
    s->x[j] = value;
}

/* The largest eigenvalue of a block, by power iteration. A step is safe if it finds half of it. */
static double block_norm(Sweeps *s, index_t first, index_t size) {
    double *vector = s->earlier + s->n, *image = vector + size, length = 1;
    for (index_t i = 0; i < size; i++) image[i] = 1.3 + sin(12.9898 * (double)(i * i + 1)) * 2;
    for (int step = 0; step < POWER_STEPS; step++) {
        length = sqrt(dot(size, image, image));
        if (!(length > 0)) return 0;
        for (index_t i = 0; i < size; i++) move_entry(&s->hessian, &s->probe, first + i, vector[i] = image[i] / length);
        for (index_t i = 0; i < size; i++) image[i] = product_entry(&s->hessian, &s->probe, first + i);
        for (index_t i = 0; i < size; i++) move_entry(&s->hessian, &s->probe, first + i, -vector[i]);
        if (!spend(s->budget, 3 * (double)size * entry_work(&s->hessian, first))) break;
    }
    return sqrt(dot(size, image, image));
}

static void measure_block(Sweeps *s, index_t block, index_t first, index_t end) {
    const Columns *c = &s->hessian;
    double largest = 0, ridge = 0;
    int orthogonal = !c->coupling || end == first + 1;
    for (index_t j = first; j < end; j++) {
        s->diagonal[j] = diagonal_entry(c, j);
        largest = fmax(largest, s->diagonal[j]), ridge = fmax(ridge, s->pieces.ridge[j]);
        orthogonal &= j == first || c->output[j] > c->output[j - 1];
    }
    s->lipschitz[block] = ridge + (orthogonal ? largest : fmax(largest, block_norm(s, first, end - first)));
}

/* Returns the largest entry of the block's residual before the step. */
static double step_block(Sweeps *s, index_t block) {
    const index_t first = block_start(s, block), end = block_start(s, block + 1);
    const double weight = s->starts ? s->weights[block] : 0;
    double *trial = s->trial, pull = 0, size = 0, longest = 0;
    for (index_t j = first; j < end; j++) {
        const double least = least_subgradient(&s->pieces, j, s->x[j], trial[j] = model_gradient(s, j));
        pull += least * least, size += fabs(s->x[j]);
    }
    if ((size == 0 || weight == 0) && !(pull > weight * weight)) return 0;
    if (s->lipschitz[block] == 0) measure_block(s, block, first, end);
    const double lipschitz = s->lipschitz[block];
    if (!(lipschitz > 0)) return sqrt(pull);
    for (index_t j = first; j < end; j++) trial[j] = piece_minimum(&s->pieces, j, s->x[j], trial[j], 1 / lipschitz);
    const double length = weight > 0 ? lipschitz * sqrt(dot(end - first, trial + first, trial + first)) : 1;
    const double shrinkage = length > weight ? 1 - weight / length : 0;
    for (index_t j = first; j < end; j++) {
        const double next = shrinkage * trial[j] + 0.0, distance = fabs(next - s->x[j]);
        if (distance > longest) longest = distance;
        set_entry(s, j, next);
    }
    return lipschitz * longest;
}

/* In their natural order, columns that share a direction, as word counts do, converge far slower. */
static void shuffle(Sweeps *s) {
    for (index_t k = 0; k < s->blocks; k++) {
        s->random = s->random * 6364136223846793005u + 1442695040888963407u;
        const index_t other = (index_t)((s->random >> 32) * (uint64_t)(k + 1) >> 32);
        s->order[k] = s->order[other], s->order[other] = k;
    }
}

/* Returns the largest residual. Unless the sweep is `whole`, blocks that last stayed put are skipped. */
WIDE static double sweep_blocks(Sweeps *s, int whole) {
    double worst = 0;
    if (whole) shuffle(s);
    for (index_t k = 0; k < s->blocks && !s->budget->stopped; k++) {
        const index_t block = s->order[k];
        if (!whole && s->resting[block]) continue;
        const double residual = step_block(s, block);
        s->resting[block] = residual == 0;
        if (residual > worst) worst = residual;
    }
    s->sweeps++;
    return worst;
}

/* Moves x to `trial`, and returns the change in the objective. */
static double jump_to_trial(Sweeps *s) {
    double change = 0;
    for (index_t block = 0; block < s->blocks; block++) {
        double before = 0, after = 0, growth = 0;
        for (index_t j = block_start(s, block); j < block_start(s, block + 1); j++) {
            const double old = s->x[j], next = clip(s->trial[j], s->pieces.lower[j], s->pieces.upper[j]), step = next - old;
            before += old * old, after += next * next, growth += step * (next + old);
            if (step == 0) continue;
            change += step * (model_gradient(s, j) + step * (s->diagonal[j] + s->pieces.ridge[j]) / 2);
            change += piece_change(&s->pieces, j, old, next);
            set_entry(s, j, next);
        }
        if (s->starts && growth != 0) change += s->weights[block] * growth / (sqrt(before) + sqrt(after));
    }
    return change;
}

WIDE static void try_extrapolation(Sweeps *s) {
    memcpy(s->earlier, s->x, (size_t)s->n * sizeof(double));
    memcpy(s->trial, s->x, (size_t)s->n * sizeof(double));
    if (!extrapolate(s->n, s->steps, s->trial, s->budget) || jump_to_trial(s) < 0) return;
    for (index_t j = 0; j < s->n; j++) set_entry(s, j, s->earlier[j]);
}

/* A cycle is one sweep over all blocks, a few over those that move, and an extrapolation. */
static int sweep_to_goal(Sweeps *s) {
    Budget *budget = s->budget;
    double least = INFINITY, earlier = INFINITY, earlier_work = 0;
    while (can_afford_more(budget)) {
        double residual = INFINITY;
        for (index_t k = 0; k < DEPTH && residual > s->goal; k++) {
            double *step = s->steps + k * s->n;
            for (index_t j = 0; j < s->n; j++) step[j] = -s->x[j];
            residual = sweep_blocks(s, k == 0);
            add_row(s->n, step, 1, s->x);
            if (k == 0 && residual <= s->goal) return !budget->stopped;
            if (k == 0) least = fmin(least, residual);
        }
        if (residual > s->goal) try_extrapolation(s);
        if (budget->spent < 1.5 * earlier_work) continue;
        const double rate = log(earlier / least) / (budget->spent - earlier_work);
        if (TRIAL_PERIOD * budget->spent > budget->most && !(rate * budget->most > log(least / s->goal))) break;
        earlier = least, earlier_work = budget->spent;
    }
    return 0;
}

/* Returns 1 if the goal was reached, 0 if not, and -1 if memory ran out. */
static int minimise_by_sweeps(Sweeps *s) {
    const index_t n = s->n, size = move_size(&s->hessian);
    double *space = calloc((size_t)(2 * size + (6 + DEPTH) * n), sizeof(double));
    int outcome = -1;
    s->resting = calloc((size_t)s->blocks + 1, 1);
    s->order = calloc((size_t)s->blocks + 1, sizeof(index_t));
    if (space && s->resting && s->order) {
        s->move = move_in(&s->hessian, space), s->probe = move_in(&s->hessian, space + size);
        s->diagonal = space + 2 * size, s->lipschitz = s->diagonal + n, s->trial = s->lipschitz + n;
        s->steps = s->trial + n, s->earlier = s->steps + DEPTH * n; /* then 2 n for block_norm */
        outcome = sweep_to_goal(s);
    }
    free(space), free(s->resting), free(s->order);
    return outcome;
}

#endif
