/* The lines of the script, on coefficients. A steady problem is one pass of one line. */
#ifndef ROC_PASSES_H
#define ROC_PASSES_H

#include "bases.h"
#include "estimate.h"
#include "gradient.h"

/* A run has blown up once a field is this many times larger than any in training. */
#define ROC_BLOW_UP 1e3
/* Shares of a time step's change: a prediction that is within the first was borne out, and an
 * equation whose linearisation is within the second has no other root on the way. */
#define ROC_BORNE_OUT 0.1
#define ROC_NEARLY_LINEAR 0.25

static void begin(Run *r, const double *mu)
{
    const Model *m = &r->model;
    copy(r->at.symbols, mu, m->parameters);
    copy(r->at.symbols + m->parameters, m->clock_values, m->clocks);
    clear(r->at.state, m->slots * m->ld);
    clear(r->peaks, m->width);
    if (m->steps) clear(r->theta_reach, m->thetas);
    update_weights(r);
    locate(r, mu);
    if (m->bases > 1 && m->anchor_basis[r->anchor] != m->basis)
        enter_basis(r, m->anchor_basis[r->anchor]);
    r->so_far = (Progress){0};
    r->begun = !r->gradients; /* gradients overwrite what a plain run would keep */
    for (Solver *s = r->solvers; s < r->solvers + m->equations; s++) {
        s->iterations = s->factorised = s->inverted = s->updated = 0;
        s->sensitivity = 1;
    }
    if (r->gradients) clear(r->slopes, m->parameters * slope_size(m));
}

/* Whether the shape turns none of the sampled cells inside out. */
static int shape_is_sound(Run *r)
{
    if (!r->model.guard.rows) return 1;
    prepare(&r->guard, 0);
    return r->guard.offset[0] == 0;
}

/* Solves a steady problem from the anchors, or from the state if it is `given`. */
static int solve_steady(Run *r, Solver *s, int given, double *fields)
{
    const Model *m = &r->model;
    prepare(&s->system, 1);
    if (m->inverses && !given) {
        const size_t k = m->anchor_inverse[r->anchor];
        guess(r, m->monomials, s->c);
        if (broyden(s, m->inverse + k * s->qr.rows * m->ld, r->history, m->tolerance)) {
            s->sensitivity = m->sensitivity[k];
            copy(r->at.state, s->c, m->ld);
            watch(r, s, 0);
            return 1;
        }
    }
    for (int attempt = 0; attempt < (given ? 1 : 2); attempt++) {
        if (given) copy(s->c, r->at.state, m->ld);
        else guess(r, attempt ? 1 : m->monomials, s->c);
        s->factorised = 0;
        const int converged = gauss_newton(s, m->tolerance);
        copy(r->at.state, s->c, m->ld);
        r->so_far.square = r->so_far.largest = r->so_far.samples = 0;
        watch(r, s, 0);
        /* A kink or round-off stops the descent. That is no failure if the rest would not show. */
        if (converged || s->unfinished <= fmax(1e-7, fmin(0.1 * estimate(r, fields), 1e-2)))
            return 1;
    }
    return 0;
}

/* Extrapolates from the backward differences of `known` solutions, for as long as those fall. */
static void predict(const Run *r, Solver *s, const double *differences, long long known)
{
    const int orders = r->model.secants ? ORDERS : 2;
    double before = INFINITY;
    copy(s->c, differences, s->qr.ld);
    for (int k = 1; k < orders && k < known; k++) {
        const double *difference = differences + k * r->widest, size = length(s, difference);
        if (!(size < before)) break;
        axpy(s->qr.ld, 1, difference, s->c);
        before = size;
    }
}

static void remember(const Run *r, const Solver *s, double *differences)
{
    for (int j = 0; j < s->qr.ld; j += 4) {
        quad value = QUAD(s->c + j);
        for (int k = 0; k < ORDERS; k++) {
            double *entry = differences + k * r->widest + j;
            const quad old = QUAD(entry);
            QUAD(entry) = value, value -= old;
        }
    }
}

/* Whether an extrapolation may have led past a pole, to another root than the one that the script
 * finds from its last solution. It overwrites the prediction. */
static int may_have_strayed(Solver *s, double *prediction, const double *last, double tolerance)
{
    double *way = s->work[2], *miss = prediction;
    for (int j = 0; j < s->qr.ld; j++) way[j] = s->c[j] - last[j], miss[j] -= s->c[j];
    const double change = length(s, way);
    if (length(s, miss) <= ROC_BORNE_OUT * change + 1e3 * tolerance) return 0;
    evaluate(&s->system, last, s->trial_residual);
    if (s->updated) transposed_product(s->qr.rows, s->qr.ld, s->jacobian, s->trial_residual, miss);
    else least_squares(&s->qr, s->trial_residual, miss);
    axpy(s->qr.ld, -1, way, miss);
    return !(length(s, miss) <= ROC_NEARLY_LINEAR * change);
}

/* Solves in a loop. `turn` counts the passes of the phase that repeats, and is 0 before it. */
static int solve_step(Run *r, Solver *s, long long turn, double *last)
{
    const Equation *e = &s->equation;
    const int ld = s->qr.ld;
    if (!e->size) return 1;
    prepare(&s->system, !(e->constant && s->factorised));
    if (s->inverted) {
        transposed_product(s->qr.rows, ld, s->jacobian, s->system.offset, s->c);
        s->iterations++;
        return 1;
    }
    clear(s->c, ld);
    if (turn <= 1) gather(r, e, r->at.state, s->c);
    else predict(r, s, last, turn - 1);
    /* Stage derivatives can be far larger than the fields. */
    const double unit = fmax(1, length(s, s->c)), tolerance = unit * r->model.tolerance;
    const int is_quick = r->model.secants && turn && !e->linear;
    double *prediction = s->work[1];
    int converged = 0;
    copy(prediction, s->c, ld);
    if (is_quick && e->tested) {
        if (!(converged = s->updated = broyden_onwards(s, tolerance))) copy(s->c, prediction, ld);
        s->factorised = 0;
    }
    converged = converged || gauss_newton(s, tolerance) || s->unfinished <= 1e-6 * unit;
    if (turn > 1 && (!converged || (is_quick && may_have_strayed(s, prediction, last, tolerance)))) {
        copy(s->c, last, ld);
        s->factorised = s->updated = 0;
        converged = gauss_newton(s, tolerance) || s->unfinished <= 1e-6 * unit;
    }
    remember(r, s, last);
    /* Inverting costs as much as one step for each row. */
    const int pays = turn && r->passes_ahead > s->qr.rows && !r->gradients;
    if (pays && e->constant && !s->system.live) invert(s);
    return converged;
}

/* sum = the weighted slots of a COMBINE line: its target, its first pair, and how many. */
static void add_sum(Run *r, const int *line, const double *theta, const double *state)
{
    const int ld = r->model.ld, *pair = r->model.sums + 2 * line[2];
    for (int k = 0; k < line[3]; k++, pair += 2)
        axpy(ld, theta[pair[0]], state + pair[1] * ld, r->sum);
}

static void combine(Run *r, const int *line)
{
    const int ld = r->model.ld;
    for (int k = 0; r->gradients && k < r->model.parameters; k++) {
        aim(r, k);
        clear(r->sum, ld);
        add_sum(r, line, r->slope, r->at.state);
        add_sum(r, line, r->at.theta, state_slope(r, k));
        copy(state_slope(r, k) + line[1] * ld, r->sum, ld);
    }
    clear(r->sum, ld);
    add_sum(r, line, r->at.theta, r->at.state);
    copy(r->at.state + line[1] * ld, r->sum, ld);
}

/* A CLOCK or TABLE line has its first symbol, how many, and its term or its place in the tables:
 * where the row for step 1 is, or would be. */
static void set_clock(Run *r, const int *line, long long step)
{
    const Model *m = &r->model;
    const int first = line[1], count = line[2], computed = line[0] == CLOCK;
    for (int k = 0; r->gradients && k < m->parameters; k++) {
        aim(r, k);
        double *slope = clock_slope(r, k) + first - m->parameters;
        if (computed) term_tangent(&r->at, line[3], 1, count, NULL);
        else clear(r->at.result, count);
        copy(slope, r->at.result, count);
    }
    clear(r->sum, count);
    if (computed) m->kernels[KERNELS_PER_TERM * line[3]](1, r->sum, NULL, NULL, r->at.symbols);
    else copy(r->sum, m->tables + (line[3] + (step - 1) * count), count);
    copy(r->at.symbols + first, r->sum, count);
    update_weights(r);
}

/* A READ line copies an "R" field to clocks. It has their first symbol, how many, and the slot. */
static void read_field(Run *r, const int *line)
{
    const Model *m = &r->model;
    for (int i = line[1]; i < line[1] + line[2]; i++) {
        const double *basis = m->readings + (size_t)(i - m->parameters) * m->ld;
        r->at.symbols[i] = dot(m->ld, basis, r->at.state + line[3] * m->ld);
        for (int k = 0; r->gradients && k < m->parameters; k++)
            clock_slope(r, k)[i - m->parameters]
                = dot(m->ld, basis, state_slope(r, k) + line[3] * m->ld);
    }
    update_weights(r);
}

/* The first line of the pass that leads to a step, and then its end. */
static inline const int *phase_of(const Model *m, long long step)
{
    return m->bound + (step < m->bounds - 2 ? step : m->bounds - 2);
}

/* Runs one line of a loop, in pass `step`, and returns whether it succeeded. */
static int run_line(Run *r, int number, long long step)
{
    const Model *m = &r->model;
    const int *line = m->line + LINE * number;
    if (line[0] == COMBINE) combine(r, line);
    else if (line[0] == READ) read_field(r, line);
    else if (line[0] != SOLVE) set_clock(r, line, step);
    else {
        Solver *s = r->solvers + line[1];
        const long long turn = step && step >= m->bounds - 2 ? step - m->bounds + 3 : 0;
        if (!solve_step(r, s, turn, r->history + ORDERS * number * r->widest)) return 0;
        scatter(r, &s->equation, s->c, r->at.state);
        if (!s->equation.size) s->sensitivity = 1;
        else if (turn <= 1 || (m->steps - step) % m->stride == 0)
            watch(r, s, line[1] < m->first_lines);
        if (r->gradients && s->equation.size) solution_slopes(r, s);
    }
    return 1;
}

/* Runs the lines of the present step. Returns whether they succeeded and the fields are bounded. */
static int run_pass(Run *r)
{
    const Model *m = &r->model;
    const long long step = r->so_far.step;
    for (int k = phase_of(m, step)[0], end = phase_of(m, step)[1]; k < end; k++)
        if (!run_line(r, k, step)) return 0;
    for (int k = 0; k < m->slots; k++) {
        const double *c = r->at.state + k * m->ld, limit = ROC_BLOW_UP * m->sizes[k];
        if (m->watched[k] && !(dot(m->ld, c, c) < limit * limit)) return 0;
    }
    return 1;
}

#endif
