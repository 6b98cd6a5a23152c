/* The losses of smooth/losses.py and smooth/log_link.py, for one sample. */
#ifndef FBTN_LOSSES_H
#define FBTN_LOSSES_H

#include "pieces.h"

enum { NO_LOSS, SQUARES, HUBER, SQUARED_HINGE, LOGISTIC, POISSON, GAMMA, TWEEDIE };

typedef struct {
    double value, slope, curvature;
} Sample;

static int has_flat_parts(int loss) { return loss == HUBER || loss == SQUARED_HINGE; }

/* `shape` is Huber's delta or Tweedie's power. A flat part gets `damping` times a like curvature. */
static Sample loss_at(int loss, double shape, double z, double target, double damping) {
    switch (loss) {
    case HUBER: {
        const double residual = z - target, clipped = clip(residual, -shape, shape);
        return (Sample){clipped * (residual - clipped / 2), clipped, clipped == residual ? 1 : damping * clipped / residual};
    }
    case SQUARED_HINGE: {
        const double shortfall = greater(1 - target * z, 0);
        return (Sample){shortfall * shortfall, -2 * target * shortfall, shortfall > 0 ? 2 : damping / 100};
    }
    case LOGISTIC: {
        const double log_odds = -target * z, odds = exp(-fabs(z)), share = 1 / (1 + odds);
        return (Sample){greater(log_odds, 0) + log1p(odds), -target * (log_odds >= 0 ? 1 : odds) * share, odds * share * share};
    }
    case POISSON: {
        const double rate = exp(z);
        return (Sample){rate - target * z, rate - target, rate};
    }
    case GAMMA: {
        const double ratio = target * exp(-z);
        return (Sample){ratio + z, 1 - ratio, ratio};
    }
    case TWEEDIE: {
        const double falling = target > 0 ? target * exp((1 - shape) * z) : 0, rising = exp((2 - shape) * z);
        return (Sample){falling / (shape - 1) + rising / (2 - shape), rising - falling, (shape - 1) * falling + (2 - shape) * rising};
    }
    default:
        return (Sample){(z - target) * (z - target) / 2, z - target, 1};
    }
}

/* NaN if the loss does not take this target. */
static double least_loss(int loss, double shape, double target) {
    if (loss < POISSON) return 0 * target;
    return target > 0 ? loss_at(loss, shape, log(target), target, 0).value : target == 0 && loss != GAMMA ? 0 : NAN;
}

#endif
