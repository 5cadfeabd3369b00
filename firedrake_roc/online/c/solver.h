/* Damped Gauss-Newton on the collocation equations, its starting guess and its error estimate. */
#ifndef ROC_SOLVER_H
#define ROC_SOLVER_H

#include <math.h>
#include <stdlib.h>

#include "qr.h"
#include "system.h"

/* A rough model converges only linearly, hence so many iterations. Steps that raise the residual
 * can cycle, so only the first few may. After 30 halvings a step is below any tolerance. */
enum { MAX_ITERATIONS = 200, BOLD_ITERATIONS = 12, MAX_HALVINGS = 30 };

typedef struct {
    const Model *model;
    Evaluator equations, functionals;
    QR qr;
    double *c, *trial, *step, *work[4];                    /* ld each */
    double *residual, *trial_residual, *remainder, *values; /* one entry a row */
    double *jacobian, *distances, *monomials, *point;
    double square;      /* of the residual's length */
    double sensitivity; /* how strongly the residual responds to an error of size 1 */
    int iterations, anchor;
    void *memory;
} Solver;

static inline double *claim(double *base, size_t *used, size_t count)
{
    double *start = base ? base + *used : NULL;
    *used += (count + 7) / 8 * 8;
    return start;
}

/* Places the solver's arrays from `base` on, and returns how many numbers they take. */
static size_t lay_out(Solver *s, double *base)
{
    const Model *m = s->model;
    const System *systems[] = {&m->equations, &m->functionals};
    Evaluator *evaluators[] = {&s->equations, &s->functionals};
    const size_t rows = (size_t)m->equations.rows + m->functionals.rows;
    size_t used = 0;
    Evaluator shared = {.model = m};
    shared.symbols = claim(base, &used, 2 * m->parameters + m->constants);
    shared.theta = claim(base, &used, m->thetas);
    shared.state = claim(base, &used, m->scratch);
    shared.result = claim(base, &used, m->scratch);
    for (int i = 0; i < 2; i++) {
        Evaluator *e = evaluators[i];
        *e = shared;
        e->system = systems[i];
        e->linear = claim(base, &used, (size_t)systems[i]->rows * m->ld);
        e->offset = claim(base, &used, systems[i]->rows);
        e->dofs = claim(base, &used, systems[i]->num_dofs);
    }
    s->qr = (QR){.rows = m->equations.rows, .columns = m->size, .ld = m->ld};
    s->qr.A = claim(base, &used, (size_t)s->qr.rows * m->ld);
    s->qr.column = claim(base, &used, s->qr.rows);
    s->qr.T = claim(base, &used, (size_t)m->ld * m->ld);
    s->qr.U = claim(base, &used, (size_t)m->ld * m->ld);
    s->jacobian = claim(base, &used, rows * m->ld);
    s->distances = claim(base, &used, m->anchors);
    s->monomials = claim(base, &used, m->monomials);
    s->point = claim(base, &used, m->parameters);
    double **tall[] = {&s->residual, &s->trial_residual, &s->remainder, &s->values};
    for (int i = 0; i < 4; i++) *tall[i] = claim(base, &used, rows);
    double **wide[] = {&s->c, &s->trial, &s->step, &s->work[0], &s->work[1], &s->work[2],
                       &s->work[3], &s->qr.squares, &s->qr.inverse};
    for (int i = 0; i < 9; i++) {
        *wide[i] = claim(base, &used, m->ld);
        if (base) clear(*wide[i], m->ld);
    }
    return used;
}

/* Returns 0 if memory runs out. Otherwise the caller frees s->memory. */
static int open_solver(Solver *s, const Model *m)
{
    s->model = m;
    s->memory = malloc(lay_out(s, NULL) * sizeof(double) + 64);
    if (!s->memory) return 0;
    lay_out(s, (double *)((char *)s->memory + 64 - (size_t)s->memory % 64));
    clear(s->equations.symbols, 2 * m->parameters);
    copy(s->equations.symbols + 2 * m->parameters, m->constant_values, m->constants);
    return 1;
}

/* Finds the nearest anchor, a training parameter with a stored solution, and mu's offset from it. */
static void locate(Solver *s, const double *mu)
{
    const Model *m = s->model;
    const int padded = round_up(m->anchors, 4);
    clear(s->distances, padded);
    for (int k = 0; k < m->parameters; k++) {
        const double x = m->logarithmic[k] ? log(mu[k]) : mu[k];
        const double unit = s->point[k] = (x - m->origin[k]) * m->stretch[k];
        for (int a = 0; a < padded; a += 4) {
            const quad gap = QUAD(m->anchor_points + (size_t)k * padded + a) - unit;
            QUAD(s->distances + a) += gap * gap;
        }
    }
    /* The least distance first, in independent lanes: a branch for each anchor would mispredict. */
    for (int a = m->anchors; a < padded; a++) s->distances[a] = INFINITY;
    double lanes[4] = {INFINITY, INFINITY, INFINITY, INFINITY};
    for (int a = 0; a < padded; a += 4)
        for (int k = 0; k < 4; k++)
            lanes[k] = s->distances[a + k] < lanes[k] ? s->distances[a + k] : lanes[k];
    const double least = fmin(fmin(lanes[0], lanes[1]), fmin(lanes[2], lanes[3]));
    int best = 0;
    while (best + 1 < m->anchors && s->distances[best] > least) best++;
    s->anchor = best;
    /* The anchor's polynomial is trusted only as far as the points that it was fitted to. */
    const double radius = m->anchor_radius[best], distance = sqrt(least);
    const double shrink = distance > radius ? radius / distance : 1;
    for (int k = 0; k < m->parameters; k++)
        s->point[k] = shrink * (s->point[k] - m->anchor_points[(size_t)k * padded + best]);
}

/* Starts from the first `terms` terms of the anchor's polynomial. */
static void start(Solver *s, int terms)
{
    const Model *m = s->model;
    const double *fit = m->anchor_fit + (size_t)s->anchor * m->monomials * m->ld;
    copy(s->c, fit, m->ld);
    s->monomials[0] = 1;
    for (int k = 1; k < terms; k++) {
        s->monomials[k] = s->monomials[m->parent[k]] * s->point[m->axis[k]];
        axpy(m->ld, s->monomials[k], fit + (size_t)k * m->ld, s->c);
    }
}

/* About the size of the field W x, relative to the largest snapshot. */
static inline double length(const Model *m, const double *x)
{
    double sum = 0;
    for (int k = 0; k < m->size; k++) sum += x[k] * m->amplitude[k] * x[k] * m->amplitude[k];
    return sqrt(sum);
}

/* Errors resemble the newest basis vectors, so their part of the QR measures the sensitivity. */
static void refactorise(Solver *s)
{
    const Model *m = s->model;
    linearise(&s->equations, s->qr.A);
    factorise(&s->qr);
    const int first = m->size / 2;
    double compliance = 0;
    for (int k = first; k < m->size; k++)
        compliance += m->amplitude[k] * m->amplitude[k] / s->qr.squares[k];
    s->sensitivity = sqrt((m->size - first) / compliance);
}

/* Makes residuals at different parameters comparable. Without it, a large operator would pass for
 * a large error. The whole sensitivity would hide errors in fields that grow with the operator,
 * as pressure does with viscosity. */
static inline double residual_scale(const Solver *s)
{
    return sqrt(s->sensitivity);
}

static inline double indicator(const Solver *s)
{
    return s->sensitivity > 0 ? sqrt(s->square) / residual_scale(s) : INFINITY;
}

static inline double field_estimate(const Solver *s, int field)
{
    const Model *m = s->model;
    const double local = m->anchor_floor[s->anchor * m->fields + field];
    return fmax(m->factor[field] * indicator(s), fmax(m->floor[field], local));
}

static inline double estimate(const Solver *s)
{
    double largest = 0;
    for (int f = 0; f < s->model->fields; f++) largest = fmax(largest, field_estimate(s, f));
    return largest;
}

/* Whether the old factors give a clearly shorter step from the trial point (Deuflhard's test).
 * On a stiff problem, a good step often raises the residual. */
static int contracts(Solver *s, double t)
{
    const Model *m = s->model;
    copy(s->values, s->trial_residual, m->equations.rows);
    least_squares(&s->qr, s->values, s->work[0]);
    return length(m, s->work[0]) <= (1 - t / 2) * length(m, s->step);
}

/* Moves by t times the step, if the squared residual stays below `limit` or a bold step contracts. */
static int try_step(Solver *s, double t, double limit, int bold)
{
    const Model *m = s->model;
    copy(s->trial, s->c, m->ld);
    axpy(m->ld, t, s->step, s->trial);
    evaluate(&s->equations, s->trial, s->trial_residual);
    const double square = dot(m->equations.rows, s->trial_residual, s->trial_residual);
    if (!(isfinite(square) && (square <= limit || (bold && contracts(s, t))))) return 0;
    copy(s->c, s->trial, m->ld);
    copy(s->residual, s->trial_residual, m->equations.rows);
    s->square = square;
    return 1;
}

/* Returns whether it converged. The last iterate stays in s->c either way. */
static int gauss_newton(Solver *s)
{
    const Model *m = s->model;
    const int rows = m->equations.rows;
    evaluate(&s->equations, s->c, s->residual);
    s->square = dot(rows, s->residual, s->residual);
    if (!isfinite(s->square)) return 0;

    double size = INFINITY, moved = 0; /* the last step, and the way gone since the last QR */
    for (int iteration = 0, fresh = 1; iteration < MAX_ITERATIONS; iteration++) {
        s->iterations++;
        if (fresh) {
            refactorise(s);
            moved = 0;
        }
        copy(s->remainder, s->residual, rows);
        const double gain = least_squares(&s->qr, s->remainder, s->step), before = size;
        size = length(m, s->step);
        if (!isfinite(size)) return s->square == 0;

        /* Old factors converge linearly, so the ratio of two steps predicts the next. */
        const double rate = fresh ? 1 : size / before;
        if (size * fmin(1, 2 * rate) <= m->tolerance) {
            axpy(m->ld, 1, s->step, s->c);
            copy(s->residual, s->remainder, rows);
            s->square = dot(rows, s->residual, s->residual);
            return 1;
        }
        /* Round-off hides the gain of a tiny step. */
        double t = 1;
        int halvings = 0;
        const int bold = fresh && iteration < BOLD_ITERATIONS;
        while (!try_step(s, t, size < 1e-8 ? INFINITY : s->square - 1e-4 * t * gain, bold)) {
            if (!fresh || ++halvings > MAX_HALVINGS) {
                t = 0;
                set_state(&s->equations, s->c);
                break;
            }
            t /= 2;
        }
        if (t == 0 && fresh) break;
        moved += t * size;
        /* Old factors shift the minimum by about the way gone times the model's own error. */
        const double error = sqrt(dot(rows, s->remainder, s->remainder)) / s->sensitivity;
        fresh = t < 1 || (!fresh && rate > 0.1) || !(moved * error <= m->tolerance) || moved > 1e-2;
    }
    /* A kink or round-off stops the descent. That is no failure if the rest would not show. */
    return size <= fmax(1e-7, fmin(0.1 * estimate(s), 1e-2));
}

#endif
