/* Several small bases within one wide one, after Amsallem, Zahr and Farhat. A run begins in the
 * basis of its anchor, and a loop then takes the one whose centre is nearest to its state. */
#ifndef ROC_BASES_H
#define ROC_BASES_H

#include "run.h"

/* wide = a slot's coefficients in the wide basis */
static void lift(const Model *m, const double *frames, int slot, const double *c, double *wide)
{
    const size_t entries = (size_t)m->ld * m->wide_ld;
    transposed_product(m->ld, m->wide_ld, frames + m->group[slot] * entries, c, wide);
}

/* c = their projection on the present basis */
static void project(const Model *m, int slot, const double *wide, double *c)
{
    const size_t entries = (size_t)m->ld * m->wide_ld;
    clear(c, m->ld);
    add_product(m->ld, m->wide_ld, m->frames + m->group[slot] * entries, wide, c);
}

/* Projects a state from the basis with the given frames on the present one. The way back is the
 * transpose of that. */
static void carry_over(const Run *r, const double *frames, double *state)
{
    const Model *m = &r->model;
    for (int k = 0; k < m->slots; k++, state += m->ld) {
        if (dot(m->ld, state, state) == 0) continue;
        lift(m, frames, k, state, r->wide);
        project(m, k, r->wide, state);
    }
}

/* Takes the run into another basis, with its derivatives and what its solves start from. */
static ROC_COLD void change_basis(Run *r, int basis)
{
    const Model *m = &r->model;
    const double *frames = m->frames;
    enter_basis(r, basis);
    carry_over(r, frames, r->at.state);
    for (int k = 0; r->gradients && k < m->parameters; k++)
        carry_over(r, frames, r->slopes + (k + 1) * slope_size(m) - m->slots * m->ld);
    for (int k = 0; k < m->histories; k++) {
        const Equation *e = &r->solvers[m->history_equation[k]].equation;
        for (int j = 0; j < ORDERS; j++) {
            double *difference = history_of(r, k) + j * r->widest;
            clear(r->base, m->slots * m->ld);
            scatter(r, e, difference, r->base);
            carry_over(r, frames, r->base);
            gather(r, e, r->base, difference);
        }
    }
}

/* Changes to the basis for the next pass. The opening stays in the first. */
static void follow_state(Run *r)
{
    const Model *m = &r->model;
    if (m->bases == 1 || r->so_far.step + 1 < m->opening) return;
    int best = m->basis;
    double least = INFINITY;
    for (int k = 0, length = m->slots * m->ld; k < m->bases; k++) {
        const double distance = m->offsets[k] + dot(length, m->slopes + k * length, r->at.state);
        if (distance < least) best = k, least = distance;
    }
    if (best != m->basis) change_basis(r, best);
}

/* Writes the state, in the wide basis if there are several. */
static void write_wide(const Run *r, double *out)
{
    const Model *m = &r->model;
    for (int k = 0; k < m->slots; k++) {
        const double *c = r->at.state + k * m->ld;
        if (m->bases > 1) lift(m, m->frames, k, c, r->wide);
        copy(out + k * m->width, m->bases > 1 ? r->wide : c, m->width);
    }
}

/* Sets a steady state from such numbers. */
static void read_wide(Run *r, const double *given)
{
    const Model *m = &r->model;
    clear(r->wide, m->wide_ld);
    copy(m->bases > 1 ? r->wide : r->at.state, given, m->width);
    if (m->bases > 1) project(m, 0, r->wide, r->at.state);
}

#endif
