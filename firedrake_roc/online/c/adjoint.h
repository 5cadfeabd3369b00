/* The discrete adjoint of a run: the gradient of a weighted sum of its results, by going back
 * through its instructions. It is the transpose of gradient.h, and costs the same for any number of
 * parameters. */
#ifndef ROC_ADJOINT_H
#define ROC_ADJOINT_H

#include "stepping.h"

/* A run's results and their weights, by step. A steady solve has one step. */
typedef struct {
    int passes;
    const double *coefficients, *weights;
    /* Null, or weights on the last clocks and then on the last coefficients. The sweep replaces
     * them by those on the start, which are the last of a run that this one goes on from. */
    double *ends;
} Goal;

static inline void load_slot(Run *r, int slot, const double *coefficients)
{
    copy(r->at.state + slot * r->model.ld, coefficients + slot * r->model.size, r->model.size);
}

/* Makes a pass again, and tapes what it overwrites. Its end, if known, spares most solves. */
static int tape_pass(Sweep *w, const double *end)
{
    Run *r = w->run;
    const Pass pass = pass_at(&r->model, r->so_far.step);
    const int is_steered = r->model.blocks;
    if (is_steered) *w->tape++ = -1;
    for (EACH_INSTRUCTION(instruction, r, pass)) {
        keep(w, instruction);
        if (is_steered) *w->tape++ = instruction - pass.first;
        if (!end || instruction->clocks || instruction->is_overwritten) {
            if (!run_forward(r, instruction)) return 0;
            continue;
        }
        for (int j = 0; j < instruction->slots; j++)
            load_slot(r, slots_of(&r->model, instruction)[j], end);
    }
    return !r->trouble;
}

/* Goes back through a pass. The tape tells which way a steered one took. */
static void untape_pass(Sweep *w, Pass pass)
{
    if (w->run->model.blocks)
        for (int k; (k = *--w->tape) >= 0;) run_reverse(w, pass.first + k);
    else
        for (const Instruction *later = pass.end; later > pass.first; later--) run_reverse(w, later - 1);
}

/* A hidden step has no weights. */
static void weigh_outputs(Sweep *w, const double *weights)
{
    const Model *m = &w->run->model;
    const Evaluator *e = &w->run->functionals;
    clear(w->weights, e->system->rows);
    const double step = w->run->so_far.step;
    if (m->nodes && weights && step < m->hidden_steps) {
        reverse_formulas(w, m->hidden_steps, weights);
        weights = NULL;
    }
    if (m->nodes) reverse_formulas(w, step, weights);
    else if (weights) copy(w->weights, weights, m->outputs);
    int any = 0;
    for (int k = 0; k < e->system->rows; k++) any |= w->weights[k] != 0;
    if (!any) return;
    read_known(e);
    pull_back(e, NULL, w->weights, &w->bar);
}

/* Goes back to the basis that the last pass found, and to the state that it found in it. */
static void undo_change(Sweep *w)
{
    Run *r = w->run;
    const double *frames = r->model.frames;
    const int basis = *--w->tape;
    pop(w, r->at.state, r->model.slots * r->model.ld);
    if (basis == r->model.basis) return;
    enter_basis(r, basis);
    carry_over(r, frames, w->bar.state);
}

/* Goes forth from where the run stands, and back again. Returns whether it succeeded. */
static int sweep_loop(Sweep *w, const Goal *goal, const double *inputs, int goes_on,
                      double *input_gradient)
{
    Run *r = w->run;
    const Model *m = &r->model;
    size_t passes = goal->passes + m->hidden_steps;
    for (size_t step = goes_on; step <= passes; step++) {
        const double *end = m->hidden_steps || m->blocks ? NULL : goal->coefficients + step * state_size(m);
        if (step && m->bases > 1) {
            push(w, r->at.state, m->slots * m->ld);
            *w->tape++ = m->basis;
            const int basis = end ? end[state_size(m) - 1] : m->basis;
            if (!end) follow_state(r);
            else if (basis != m->basis) change_basis(r, basis);
        }
        if (step) {
            push(w, r->at.symbols + m->parameters, m->inputs);
            take_inputs(r, row_of(inputs, step - 1, m->inputs));
        }
        if (!tape_pass(w, end)) return 0;
        if (m->hidden_steps && ends_hidden_step(r)) passes = step;
    }
    for (Solver *s = r->solvers; s < r->solvers + m->equations; s++)
        s->factorised &= s->equation.constant;
    for (size_t step = passes + 1; step--;) {
        const double *weights = goal->weights + (m->hidden_steps ? 0 : step * m->outputs);
        weigh_outputs(w, m->hidden_steps && step < passes ? NULL : weights);
        const Pass pass = pass_at(m, r->so_far.step--);
        if (step || !goes_on) untape_pass(w, pass);
        if (step && m->inputs) undo_symbols(w, m->parameters, m->inputs);
        if (step && input_gradient)
            copy(input_gradient + (step - 1) * m->inputs, r->sum, m->inputs);
        if (step && m->bases > 1) undo_change(w);
    }
    return 1;
}

/* How many numbers the tape needs at most, for some passes that may start anywhere. */
static ROC_COLD size_t tape_size(const Model *m, int passes)
{
    size_t opening = 0, longest = 0;
    for (int step = 0; step < m->listed_steps; step++) {
        const Pass pass = pass_at(m, step);
        size_t size = 0;
        for (const Instruction *instruction = pass.first; instruction < pass.end; instruction++)
            size += instruction->slots * m->ld + instruction->clocks;
        if (step < m->opening) opening += size;
        else if (size > longest) longest = size;
    }
    const size_t change_of_basis = m->bases > 1 ? m->slots * m->ld + 1 : 0;
    return opening + (longest + m->inputs + change_of_basis) * (passes + 1);
}

/* How many the run that has just set out needs, if it is steered. This makes that run to find out. */
static ROC_COLD size_t steered_tape_size(Run *r, int passes, const double *inputs, int goes_on)
{
    const Model *m = &r->model;
    size_t size = 0;
    for (int step = goes_on; step <= passes + m->hidden_steps && !r->so_far.has_ended; step++) {
        if (step) follow_state(r);
        if (step) take_inputs(r, row_of(inputs, step - 1, m->inputs));
        const Pass pass = pass_at(m, r->so_far.step);
        size += 2 + m->inputs + m->slots * m->ld;
        for (EACH_INSTRUCTION(instruction, r, pass)) {
            size += 1 + instruction->slots * m->ld + instruction->clocks;
            if (!run_forward(r, instruction)) return size;
        }
        if (r->trouble) break;
    }
    return size;
}

/* Places the sweep's arrays, or only counts them while the arena has no base. */
static ROC_COLD void lay_out_sweep(Sweep *w, int passes, Arena *from)
{
    const Run *r = w->run;
    const Model *m = &r->model;
    w->tallest = r->arena_size - r->lasting; /* more than any basis has of rows, or of dofs */
    w->bar.symbols = claim_zeros(from, 2 * moving(m) + m->constants);
    w->bar.theta = claim_zeros(from, m->thetas);
    w->bar.state = claim_zeros(from, m->slots * m->ld);
    w->bar.dofs = claim(from, w->tallest);
    w->weights = claim(from, 2 * w->tallest);
    w->spare = claim(from, r->widest);
    w->node_bars = claim_zeros(from, m->nodes);
    w->tape = claim(from, m->blocks ? 0 : tape_size(m, passes + m->hidden_steps));
}

/* Fills the gradients for the run that has just set out. `slopes` are those of its start, if it
 * has any. Returns whether it succeeded. */
static int sweep_back(Sweep *w, const Goal *goal, const double *inputs, int goes_on,
                      const double *slopes, double *gradient, double *input_gradient)
{
    Run *r = w->run;
    const Model *m = &r->model;
    if (goal->ends) copy(w->bar.symbols + m->parameters, goal->ends, m->clocks);
    for (int k = 0; goal->ends && k < m->slots; k++)
        copy(w->bar.state + k * m->ld, goal->ends + m->clocks + k * m->size, m->size);
    if (!has_passes(m)) {
        load_slot(r, 0, goal->coefficients);
        weigh_outputs(w, goal->weights);
        reverse_equation(w, r->solvers);
    } else if (!sweep_loop(w, goal, inputs, goes_on, input_gradient)) return 0;
    settle(w);
    copy(gradient, w->bar.symbols, m->parameters);
    if (goal->ends) copy(goal->ends, w->bar.symbols + m->parameters, m->clocks);
    for (int k = 0; goal->ends && k < m->slots; k++)
        copy(goal->ends + m->clocks + k * m->size, w->bar.state + k * m->ld, m->size);
    for (int k = 0; slopes && k < m->parameters; k++, slopes += slope_size(m)) {
        for (int i = 0; i < m->clocks; i++)
            gradient[k] += w->bar.symbols[m->parameters + i] * slopes[i];
        gradient[k] += dot(m->slots * m->ld, w->bar.state, slopes + round_up(m->clocks, 8));
    }
    return 1;
}

#endif
