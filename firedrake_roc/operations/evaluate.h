/* Set clocks to an expression of the symbols. */
#ifndef ROC_OPERATION_EVALUATE_H
#define ROC_OPERATION_EVALUATE_H

#include "gradient.h"
#include "tape.h"

typedef struct {
    /* Packed as evaluate: */
    int term; /* whose kernels compute the expression */
} EvaluateArguments;

static int evaluate_forward(Run *r, const Instruction *instruction)
{
    const Model *m = &r->model;
    const EvaluateArguments *a = arguments_of(m, instruction);
    const int first = instruction->first_clock, count = instruction->clocks;
    for (int k = 0; r->gradients && k < m->parameters; k++) {
        aim(r, k);
        term_tangent(&r->at, a->term, 1, count, NO_DATA);
        copy(clock_slope(r, k) + first - m->parameters, r->at.result, count);
    }
    clear(r->sum, count);
    m->kernels[KERNELS_PER_TERM * a->term](1, r->sum, NO_DATA, NO_DATA, r->at.symbols);
    copy(r->at.symbols + first, r->sum, count);
    update_weights(r);
    return 1;
}

static void evaluate_reverse(Sweep *w, const Instruction *instruction)
{
    const EvaluateArguments *a = arguments_of(&w->run->model, instruction);
    undo(w, instruction);
    call_pullback(&w->bar, &w->run->at, a->term, 1, w->run->sum, NO_DATA);
}

#endif
