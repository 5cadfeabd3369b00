/* Set clocks from a field's values at some nodes. Model.readings has the field's basis there. */
#ifndef ROC_OPERATION_READ_H
#define ROC_OPERATION_READ_H

#include "gradient.h"
#include "tape.h"

/* A clock for each row, or one for the largest of all rows or for their Euclidean norm. */
enum { READ_EACH, READ_LARGEST, READ_NORM };

typedef struct {
    /* Packed as read: */
    int source;  /* a slot */
    int reading; /* the number of its rows in Model.reading_start */
    int kind;
} ReadArguments;

/* Returns a clock's value, and its gradient by the source's coefficients. */
static double read_clock(Run *r, const ReadArguments *a, int clock, double *gradient)
{
    const Model *m = &r->model;
    const int ld = m->ld, first = m->reading_start[a->reading];
    const int count = m->reading_start[a->reading + 1] - first;
    const double *rows = m->readings + (size_t)first * ld, *c = r->at.state + a->source * ld;
    if (a->kind == READ_NORM) {
        double square = 0;
        clear(gradient, ld);
        for (const double *row = rows; row < rows + (size_t)count * ld; row += ld) {
            const double value = dot(ld, row, c);
            square += value * value;
            axpy(ld, value, row, gradient);
        }
        for (int j = 0; j < ld && square > 0; j++) gradient[j] /= sqrt(square);
        return sqrt(square);
    }
    int chosen = clock;
    double value = dot(ld, rows + (size_t)chosen * ld, c);
    for (int k = 1; a->kind == READ_LARGEST && k < count; k++) {
        const double other = dot(ld, rows + (size_t)k * ld, c);
        if (other > value) chosen = k, value = other;
    }
    copy(gradient, rows + (size_t)chosen * ld, ld);
    return value;
}

static int read_forward(Run *r, const Instruction *instruction)
{
    const Model *m = &r->model;
    const ReadArguments *a = arguments_of(m, instruction);
    for (int i = 0; i < instruction->clocks; i++) {
        const int clock = instruction->first_clock + i - m->parameters;
        r->at.symbols[m->parameters + clock] = read_clock(r, a, i, r->wide);
        for (int k = 0; r->gradients && k < m->parameters; k++)
            clock_slope(r, k)[clock] = dot(m->ld, r->wide, state_slope(r, k) + a->source * m->ld);
    }
    update_weights(r);
    return 1;
}

static void read_reverse(Sweep *w, const Instruction *instruction)
{
    Run *r = w->run;
    const ReadArguments *a = arguments_of(&r->model, instruction);
    undo(w, instruction);
    for (int i = 0; i < instruction->clocks; i++) {
        read_clock(r, a, i, r->wide);
        axpy(r->model.ld, r->sum[i], r->wide, w->bar.state + a->source * r->model.ld);
    }
}

#endif
