/* Copy an "R" field to clocks. Model.readings has the field's basis. */
#ifndef ROC_OPERATION_READ_REAL_H
#define ROC_OPERATION_READ_REAL_H

#include "gradient.h"
#include "tape.h"

typedef struct {
    /* Packed as read_real: */
    int source;  /* a slot */
    int reading; /* its first row in Model.readings */
} ReadRealArguments;

static int read_real_forward(Run *r, const Instruction *instruction)
{
    const Model *m = &r->model;
    const ReadRealArguments *a = arguments_of(m, instruction);
    for (int i = 0; i < instruction->clocks; i++) {
        const int clock = instruction->first_clock + i - m->parameters;
        const double *basis = m->readings + (size_t)(a->reading + i) * m->ld;
        r->at.symbols[m->parameters + clock] = dot(m->ld, basis, r->at.state + a->source * m->ld);
        for (int k = 0; r->gradients && k < m->parameters; k++)
            clock_slope(r, k)[clock] = dot(m->ld, basis, state_slope(r, k) + a->source * m->ld);
    }
    update_weights(r);
    return 1;
}

static void read_real_reverse(Sweep *w, const Instruction *instruction)
{
    const Model *m = &w->run->model;
    const ReadRealArguments *a = arguments_of(m, instruction);
    undo(w, instruction);
    for (int i = 0; i < instruction->clocks; i++) {
        const double *basis = m->readings + (size_t)(a->reading + i) * m->ld;
        axpy(m->ld, w->run->sum[i], basis, w->bar.state + a->source * m->ld);
    }
}

#endif
