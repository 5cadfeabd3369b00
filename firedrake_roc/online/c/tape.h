/* What a backward sweep works with: the derivatives so far, and what the run has overwritten. */
#ifndef ROC_TAPE_H
#define ROC_TAPE_H

#include "pullback.h"
#include "run.h"

typedef struct {
    Run *run;
    Bars bar;
    double *weights; /* room for two vectors of rows */
    size_t tallest;
    double *spare; /* and for one unknown */
    double *node_bars; /* the derivatives by the formulas' nodes */
    double *tape;  /* what the instructions have overwritten so far ends here */
} Sweep;

static inline void push(Sweep *w, const double *values, int count)
{
    copy(w->tape, values, count);
    w->tape += count;
}

static inline void pop(Sweep *w, double *values, int count)
{
    w->tape -= count;
    copy(values, w->tape, count);
}

/* Tapes what an instruction is about to overwrite. */
static inline void keep(Sweep *w, const Instruction *instruction)
{
    const Run *r = w->run;
    const int ld = r->model.ld, *slots = slots_of(&r->model, instruction);
    for (int j = 0; j < instruction->slots; j++) push(w, r->at.state + slots[j] * ld, ld);
    if (instruction->clocks) push(w, r->at.symbols + instruction->first_clock, instruction->clocks);
}

/* Hands the derivatives by the weights theta on to the symbols, before those change. */
static void settle(Sweep *w)
{
    w->bar.theta[0] = 0;
    call_pullback(&w->bar, &w->run->at, 0, 1, w->bar.theta, NO_DATA);
    clear(w->bar.theta, w->run->model.thetas);
}

/* Gives some symbols their earlier values. The derivatives by their later ones move to Run.sum. */
static void undo_symbols(Sweep *w, int first, int count)
{
    settle(w);
    pop(w, w->run->at.symbols + first, count);
    update_weights(w->run);
    copy(w->run->sum, w->bar.symbols + first, count);
    clear(w->bar.symbols + first, count);
}

/* Puts back what `keep` has taped. The reverse of each operation calls this once. */
static inline void undo(Sweep *w, const Instruction *instruction)
{
    Run *r = w->run;
    const int ld = r->model.ld, *slots = slots_of(&r->model, instruction);
    if (instruction->clocks) undo_symbols(w, instruction->first_clock, instruction->clocks);
    for (int j = instruction->slots; j--;) pop(w, r->at.state + slots[j] * ld, ld);
}

#endif
