/* A loop pass by pass: its inputs, and what a run hands to one that goes on from it. */
#ifndef ROC_STEPPING_H
#define ROC_STEPPING_H

#include "formulas.h"
#include "passes.h"

/* Begins the pass that leads to the next step, with the values that the inputs have in it. */
static void take_inputs(Run *r, const double *inputs)
{
    const Model *m = &r->model;
    r->so_far.step++;
    if (!m->inputs) return;
    for (int k = m->parameters; k < m->parameters + m->inputs; k++) {
        const double x = r->at.symbols[k] = *inputs++;
        const double beyond = fmax(x - m->high[k], m->low[k] - x);
        if (beyond > 0) {
            const double width = fmax(m->high[k] - m->low[k], 1e-3 * beyond);
            r->so_far.input_excess = fmax(r->so_far.input_excess, beyond / width);
        }
    }
    update_weights(r);
}

/* Makes one pass, and returns whether it succeeded. */
static int advance(Run *r, const double *inputs)
{
    follow_state(r);
    take_inputs(r, inputs);
    if (!run_pass(r)) return 0;
    end_pass(r);
    return 1;
}

enum { COUNT, SAVE, LOAD };

static size_t transfer(int way, double *carry, size_t used, void *own, size_t count)
{
    if (way == SAVE) memcpy(carry + used, own, count * sizeof *carry);
    if (way == LOAD) memcpy(own, carry + used, count * sizeof *carry);
    return used + count;
}

/* The carry is all that the next pass depends on: the progress, the symbols, the state, and what
 * the solves start from. Returns its length. solution.py reads the first two. */
static size_t exchange(Run *r, int way, double *carry, int with_slopes)
{
    const Model *m = &r->model;
    size_t used = transfer(way, carry, 0, &r->so_far, PROGRESS);
    used = transfer(way, carry, used, r->at.symbols, moving(m));
    used = transfer(way, carry, used, r->at.state, m->slots * m->ld);
    double basis = m->basis;
    used = transfer(way, carry, used, &basis, 1);
    if (basis != m->basis) enter_basis(r, basis);
    used = transfer(way, carry, used, r->theta_reach, m->thetas);
    for (int k = 0; k < m->equations; k++)
        used = transfer(way, carry, used, &r->solvers[k].sensitivity, 1);
    used = transfer(way, carry, used, r->turns, m->histories);
    for (int k = 0; k < m->histories; k++) {
        const int ld = r->solvers[m->history_equation[k]].qr.ld;
        for (int j = 0; j < ORDERS; j++)
            used = transfer(way, carry, used, history_of(r, k) + j * r->widest, ld);
    }
    return transfer(way, carry, used, r->slopes, with_slopes * m->parameters * slope_size(m));
}

/* Goes on from a carry of `size` numbers. The factors that the run has are kept where they hold,
 * so that a run in pieces costs no more than a whole one. */
static void resume(Run *r, const double *mu, const double *carry, size_t size)
{
    const Model *m = &r->model;
    const size_t state = m->slots * m->ld * sizeof *carry;
    if (!r->begun || r->gradients || memcmp(r->at.symbols, mu, m->parameters * sizeof *mu))
        begin(r, mu);
    else {
        const int is_next = !memcmp(r->at.state, carry + PROGRESS + moving(m), state);
        for (Solver *s = r->solvers; s < r->solvers + m->equations; s++) {
            s->factorised &= is_next || s->equation.constant;
            s->updated &= is_next;
            s->iterations = 0;
        }
        r->passes_ahead = INFINITY;
        r->trouble = 0;
    }
    exchange(r, LOAD, (double *)carry, r->gradients && size > exchange(r, COUNT, NULL, 0));
    /* What the weights were under other parameters says nothing of these. */
    if (memcmp(r->at.symbols, mu, m->parameters * sizeof *mu))
        for (int k = 0; k < m->thetas; k++) r->theta_reach[k] = INFINITY;
    copy(r->at.symbols, mu, m->parameters);
    update_weights(r);
}

#endif
