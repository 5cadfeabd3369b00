/* Set a slot to a weighted sum of slots that share its basis. */
#ifndef ROC_OPERATION_COMBINE_H
#define ROC_OPERATION_COMBINE_H

#include "gradient.h"
#include "tape.h"

typedef struct {
    /* Packed as combine: */
    int target, count;
    int thetas, sources; /* lists, with an entry for each term */
} CombineArguments;

/* Run.sum += the sum, for given weights and a given state */
static void add_sum(Run *r, const CombineArguments *a, const double *theta, const double *state)
{
    const Model *m = &r->model;
    const int *thetas = m->arguments + a->thetas, *sources = m->arguments + a->sources;
    for (int k = 0; k < a->count; k++)
        axpy(m->ld, theta[thetas[k]], state + sources[k] * m->ld, r->sum);
}

static int combine_forward(Run *r, const Instruction *instruction)
{
    const CombineArguments *a = arguments_of(&r->model, instruction);
    const int ld = r->model.ld;
    for (int k = 0; r->gradients && k < r->model.parameters; k++) {
        aim(r, k);
        clear(r->sum, ld);
        add_sum(r, a, r->slope, r->at.state);
        add_sum(r, a, r->at.theta, state_slope(r, k));
        copy(state_slope(r, k) + a->target * ld, r->sum, ld);
    }
    clear(r->sum, ld);
    add_sum(r, a, r->at.theta, r->at.state);
    copy(r->at.state + a->target * ld, r->sum, ld);
    return 1;
}

static void combine_reverse(Sweep *w, const Instruction *instruction)
{
    Run *r = w->run;
    const Model *m = &r->model;
    const CombineArguments *a = arguments_of(m, instruction);
    const int ld = m->ld, *thetas = m->arguments + a->thetas, *sources = m->arguments + a->sources;
    undo(w, instruction);
    copy(r->sum, w->bar.state + a->target * ld, ld);
    clear(w->bar.state + a->target * ld, ld);
    for (int k = 0; k < a->count; k++) {
        w->bar.theta[thetas[k]] += dot(ld, r->sum, r->at.state + sources[k] * ld);
        axpy(ld, r->at.theta[thetas[k]], r->sum, w->bar.state + sources[k] * ld);
    }
}

#endif
