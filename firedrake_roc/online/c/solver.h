/* Damped Gauss-Newton on one equation. On a square system it is Newton's method. */
#ifndef ROC_SOLVER_H
#define ROC_SOLVER_H

#include "qr.h"
#include "system.h"

/* A rough model converges only linearly, hence so many iterations. After 30 halvings a step is
 * below any tolerance. */
enum { MAX_ITERATIONS = 200, MAX_HALVINGS = 30 };
/* A bold step raises the residual. On a rough model of a stiff problem, such as a bent beam, those
 * save most of the iterations. They can cycle, so only the first iterations may take them. They can
 * also end at a false root, so a caller that allows them must check the result. */
enum { BOLD_ITERATIONS = 12 };
enum { CAUTIOUS, BOLD };

typedef struct {
    Equation equation;
    Evaluator system, monitor;
    QR qr;
    double *c, *trial, *step, *work[4];                     /* one entry an unknown */
    double *residual, *trial_residual, *remainder, *values; /* one entry a row */
    double *jacobian;
    double square;      /* of the residual's length */
    double sensitivity; /* how strongly the residual responds to an error of size 1 */
    double unfinished;  /* the step that was left, if the descent stalled */
    int iterations;
    int was_bold;       /* whether the last descent took a bold step */
    int factorised;     /* whether the QR is from this run */
    int inverted;       /* whether `jacobian` holds the negated pseudo-inverse, transposed */
    int updated;        /* whether it holds an approximation of that, from secant updates */
    int waste;          /* the iterations that a fresh one would have spared since */
} Solver;

/* About the size of the field W x, relative to the largest snapshot. */
static inline double weighted_length(int count, const double *amplitude, const double *x)
{
    double sum = 0;
    for (int k = 0; k < count; k++) sum += x[k] * amplitude[k] * x[k] * amplitude[k];
    return sqrt(sum);
}

static double length(const Solver *s, const double *x)
{
    return weighted_length(s->equation.size, s->equation.amplitude, x);
}

/* Errors resemble the newest basis vectors, so their part of the QR measures the sensitivity. */
static void factorise_jacobian(Solver *s)
{
    const Equation *e = &s->equation;
    factorise(&s->qr);
    const int first = e->size - (e->width[e->slots - 1] + 1) / 2;
    double compliance = 0;
    for (int k = first; k < e->size; k++)
        compliance += e->amplitude[k] * e->amplitude[k] / s->qr.squares[k];
    s->sensitivity = first < e->size ? sqrt((e->size - first) / compliance) : 1;
    s->factorised = 1;
}

static void refactorise(Solver *s)
{
    linearise(&s->system, s->qr.A);
    factorise_jacobian(s);
}

/* Whether the old factors give a clearly shorter step from the trial point (Deuflhard's test).
 * On a stiff problem, a good step often raises the residual. */
static int contracts(Solver *s, double t)
{
    copy(s->values, s->trial_residual, s->qr.rows);
    least_squares(&s->qr, s->values, s->work[0]);
    return length(s, s->work[0]) <= (1 - t / 2) * length(s, s->step);
}

/* Moves by t times the step, if the squared residual is below `limit` or a bold step contracts. */
static int try_step(Solver *s, double t, double limit, int bold)
{
    const int ld = s->qr.ld, rows = s->qr.rows;
    copy(s->trial, s->c, ld);
    axpy(ld, t, s->step, s->trial);
    evaluate(&s->system, s->trial, s->trial_residual);
    const double square = dot(rows, s->trial_residual, s->trial_residual);
    if (!(isfinite(square) && (square <= limit || (bold && contracts(s, t))))) return 0;
    s->was_bold |= square > limit;
    copy(s->c, s->trial, ld);
    copy(s->residual, s->trial_residual, rows);
    s->square = square;
    return 1;
}

/* Returns whether it converged. The last iterate stays in s->c either way. */
static int gauss_newton(Solver *s, double tolerance, int manner)
{
    const Equation *e = &s->equation;
    const int rows = s->qr.rows;
    s->unfinished = INFINITY, s->was_bold = 0;
    evaluate(&s->system, s->c, s->residual);
    s->square = dot(rows, s->residual, s->residual);
    if (!isfinite(s->square)) return 0;

    /* Factors from the last time step do not move the solution of a square system. */
    int fresh = !(s->factorised && (e->constant || (e->tested && !e->linear)));
    double size = INFINITY, moved = 0; /* the last step, and the way gone since the last QR */
    for (int iteration = 0; iteration < MAX_ITERATIONS; iteration++) {
        s->iterations++;
        if (fresh) {
            refactorise(s);
            moved = 0;
        }
        copy(s->remainder, s->residual, rows);
        const double gain = least_squares(&s->qr, s->remainder, s->step), before = size;
        size = length(s, s->step);
        if (!isfinite(size)) return s->square == 0;

        /* Old factors converge linearly, so the ratio of two steps predicts the next. */
        const double rate = fresh || !iteration ? 1 : size / before;
        /* One step solves a linear system, but for the 1e-9 of it that the QR can lose. */
        if (size * (e->linear ? 1e-9 : fmin(1, 2 * rate)) <= tolerance) {
            axpy(s->qr.ld, 1, s->step, s->c);
            copy(s->residual, s->remainder, rows);
            s->square = dot(rows, s->residual, s->residual);
            return 1;
        }
        /* Round-off hides the gain of a tiny step. */
        double t = 1;
        int halvings = 0;
        const int bold = manner == BOLD && fresh && iteration < BOLD_ITERATIONS;
        while (!try_step(s, t, size < 1e-8 ? INFINITY : s->square - 1e-4 * t * gain, bold)) {
            if (!fresh || ++halvings > MAX_HALVINGS) {
                t = 0;
                set_unknown(&s->system, s->c);
                break;
            }
            t /= 2;
        }
        if (t == 0 && fresh) break;
        /* Tiny steps that new factors do not shorten are round-off. */
        if (e->tested && fresh && size < 1e-8 && size > before / 2) return 1;
        moved += t * size;
        /* Old factors shift the minimum by about the way gone times the model's own error. */
        const double error = sqrt(dot(rows, s->remainder, s->remainder)) / s->sensitivity;
        fresh = t < 1 || (!fresh && iteration && rate > 0.1) || moved > 1e-2;
        fresh |= !e->linear && !(moved * error <= tolerance);
    }
    s->unfinished = size;
    return 0;
}

/* Stores the matrix that takes the offset to the solution, for a Jacobian that never changes. */
static ROC_COLD void invert(Solver *s)
{
    for (int i = 0; i < s->qr.rows; i++) {
        clear(s->remainder, s->qr.rows);
        s->remainder[i] = 1;
        least_squares(&s->qr, s->remainder, s->jacobian + (size_t)i * s->qr.ld);
    }
    s->inverted = 1;
}

#endif
