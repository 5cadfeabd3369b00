/* The lines of the script, on coefficients. A steady problem is one pass of one line. */
#ifndef ROC_PASSES_H
#define ROC_PASSES_H

#include "bases.h"
#include "gradient.h"
#include "roots.h"

/* A run has blown up once a field is this many times larger than any in training. */
#define ROC_BLOW_UP 1e3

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
        if (computed) term_tangent(&r->at, line[3], 1, count, NO_DATA);
        else clear(r->at.result, count);
        copy(slope, r->at.result, count);
    }
    clear(r->sum, count);
    if (computed) m->kernels[KERNELS_PER_TERM * line[3]](1, r->sum, NO_DATA, NO_DATA, r->at.symbols);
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
