/* Counts a kernel's multiplications, and lets its caller end it while it runs. */
#ifndef FBTN_BUDGET_H
#define FBTN_BUDGET_H

#define POLL_WORK 3e7 /* multiplications between two polls: some hundredths of a second */

typedef struct Budget {
    double spent, most, polled;
    int (*should_stop)(struct Budget *);
    void *caller, *thread; /* for should_stop */
    int stopped;
} Budget;

/* Notes some work, and returns whether the caller still lets the kernel go on. */
static int spend(Budget *budget, double work) {
    budget->spent += work;
    if (!budget->stopped && budget->spent > budget->polled + POLL_WORK) {
        budget->polled = budget->spent;
        budget->stopped = budget->should_stop(budget);
    }
    return !budget->stopped;
}

/* Whether an iteration that may end anywhere should take another step. */
static int can_afford_more(const Budget *budget) { return !budget->stopped && budget->spent < budget->most; }

#endif
