/* Set clocks to the present step's row of a table. */
#ifndef ROC_OPERATION_TABLE_H
#define ROC_OPERATION_TABLE_H

#include "gradient.h"
#include "tape.h"

typedef struct {
    /* Packed as table: */
    int rows, first_step;
    int count; /* of the rows; the last serves all later steps */
} TableArguments;

static int table_forward(Run *r, const Instruction *instruction)
{
    const Model *m = &r->model;
    const TableArguments *a = arguments_of(m, instruction);
    const int first = instruction->first_clock, count = instruction->clocks;
    const long long later = (long long)r->so_far.step - a->first_step;
    const size_t row = later < a->count ? later : a->count - 1;
    for (int k = 0; r->gradients && k < m->parameters; k++)
        clear(clock_slope(r, k) + first - m->parameters, count);
    copy(r->at.symbols + first, m->tables + a->rows + row * count, count);
    update_weights(r);
    return 1;
}

static void table_reverse(Sweep *w, const Instruction *instruction)
{
    undo(w, instruction);
}

#endif
