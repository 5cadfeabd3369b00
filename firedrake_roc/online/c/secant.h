/* Broyden's method on tested equations, from the inverse Jacobian at a nearby training point.
 * It needs residuals alone, which cost a tenth of an element Jacobian and its products. */
#ifndef ROC_SECANT_H
#define ROC_SECANT_H

#include "solver.h"

/* Newton's method would have been done in the time of this many steps. */
enum { MAX_SECANTS = 12 };
/* In a loop: the steps that a fresh inverse takes, and how many are tried with an old one. */
enum { FRESH_SECANTS = 4, MAX_OLD_SECANTS = 20 };

/* Steps below this that stop shrinking are round-off, which Newton's method would meet too. */
#define ROC_NOISY_STEP 1e-10

/* Returns whether it converged. `inverse` is transposed and negated. The updates are kept as the
 * steps themselves, in room for MAX_SECANTS. */
static int broyden(Solver *s, const double *inverse, double *steps, double tolerance)
{
    const int ld = s->qr.ld;
    double squares[MAX_SECANTS], first = 0, last = 0, rate = 0;
    for (int n = 0; n < MAX_SECANTS; n++) {
        double *step = steps + n * ld;
        evaluate(&s->system, s->c, s->residual);
        transposed_product(s->qr.rows, ld, inverse, s->residual, step);
        for (int j = 0; j < n; j++) {
            const double share = dot(ld, steps + j * ld, step) / squares[j];
            if (j < n - 1) axpy(ld, share, steps + (j + 1) * ld, step);
            else axpy(ld, share / (1 - share), step, step);
        }
        const double size = length(s, step);
        /* Long steps could reach another solution than the one next to the guess. */
        if (!(size < (n ? 30 * first : 0.1))) return 0;
        axpy(ld, 1, step, s->c);
        s->iterations++;
        /* The ratio of two steps is erratic, so the worse of the last two predicts the next. */
        const double ratio = n ? size / last : 1;
        const int has_stalled = n > 1 && size < ROC_NOISY_STEP && fmin(ratio, rate) > 0.5;
        s->unfinished = has_stalled ? size : 0;
        if (has_stalled || size * fmin(1, fmax(ratio, rate)) <= tolerance) return 1;
        if (!n) first = size;
        squares[n] = dot(ld, step, step), last = size, rate = ratio;
    }
    return 0;
}

/* The sensitivity is measured with it. */
static void renew_inverse(Solver *s)
{
    const int ld = s->qr.ld, size = s->equation.size;
    linearise(&s->system, s->qr.A);
    clear(s->jacobian, (size_t)s->qr.rows * ld);
    for (int i = 0; i < size; i++)
        for (int j = 0; j < size; j++) s->jacobian[j * ld + i] = -s->qr.A[i * ld + j];
    invert_square(size, ld, s->jacobian, s->trial);
    factorise_jacobian(s);
    s->updated = 1, s->waste = 0;
}

/* Broyden's update, for the `next` step that the old inverse gives after the one just made. It
 * corrects that too, and returns whether all is well. */
static int update_inverse(Solver *s, double *next)
{
    const int ld = s->qr.ld, rows = s->qr.rows;
    const double square = dot(ld, s->step, s->step), gap = square - dot(ld, s->step, next);
    if (!(gap > 0.1 * square)) return 0;
    clear(s->values, rows);
    add_product(rows, ld, s->jacobian, s->step, s->values);
    for (int i = 0; i < rows; i++) axpy(ld, s->values[i] / gap, next, s->jacobian + i * ld);
    for (int j = 0; j < ld; j += 4) QUAD(next + j) *= square / gap;
    return 1;
}

/* The same method in a loop, where the inverse and its updates pass from solve to solve. It is
 * renewed once the steps that this would have spared cost as much. Returns whether it converged. */
static int broyden_onwards(Solver *s, double tolerance)
{
    const int ld = s->qr.ld, renewal = 4 + s->equation.size / 4; /* its cost, in steps */
    double *next = s->trial, first = INFINITY, last = 0, rate = 0;
    for (int n = 0; n < MAX_OLD_SECANTS; n++) {
        evaluate(&s->system, s->c, s->residual);
        if (!n && (!s->updated || s->waste > renewal)) renew_inverse(s);
        transposed_product(s->qr.rows, ld, s->jacobian, s->residual, next);
        if (n && !update_inverse(s, next)) return 0;
        const double size = length(s, next), ratio = n ? size / last : 1;
        /* Steps that grow could reach another solution than Newton's method does. */
        if (!(size < 0.7 * first)) return 0;
        copy(s->step, next, ld);
        axpy(ld, 1, next, s->c);
        s->iterations++;
        s->waste += n >= FRESH_SECANTS;
        if (size * fmin(1, fmax(ratio, rate)) <= tolerance) return 1;
        if (!n) first = size;
        last = size, rate = ratio;
    }
    return 0;
}

#endif
