/* The discrete adjoint of a run: the gradient of a weighted sum of its results, by going back
 * through its lines. It is the transpose of gradient.h, and costs the same for any number of
 * parameters. */
#ifndef ROC_ADJOINT_H
#define ROC_ADJOINT_H

#include "pullback.h"
#include "stepping.h"

/* A run's results and their weights, by step. A steady solve has one step. */
typedef struct {
    int passes;
    const double *coefficients, *weights;
    /* Null, or weights on the last clocks and then on the last coefficients. The sweep replaces
     * them by those on the start, which are the last of a run that this one goes on from. */
    double *ends;
} Goal;

typedef struct {
    Run *run;
    Bars bar;
    double *weights; /* room for two vectors of rows */
    size_t tallest;
    double *spare;   /* and for one unknown */
    double *tape;    /* what the lines have overwritten so far ends here */
    double *repeats; /* for each line, whether a later one of its pass overwrites its result */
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

/* The slots that a line writes, and how many. */
static inline int slots_written(const Run *r, const int *line, const int **slots)
{
    *slots = line[0] == SOLVE ? r->solvers[line[1]].equation.slot : line + 1;
    return line[0] == SOLVE ? r->solvers[line[1]].equation.slots : line[0] == COMBINE;
}

static ROC_COLD int is_overwritten(const Run *r, int number, int end)
{
    const int *own, *later, count = slots_written(r, r->model.line + LINE * number, &own);
    for (int k = number + 1; k < end; k++)
        for (int j = slots_written(r, r->model.line + LINE * k, &later); j--;)
            for (int i = 0; i < count; i++)
                if (own[i] == later[j]) return 1;
    return 0;
}

static inline void load_slot(Run *r, int slot, const double *coefficients)
{
    copy(r->at.state + slot * r->model.ld, coefficients + slot * r->model.size, r->model.size);
}

/* Makes a pass again, and tapes what it overwrites. Its recorded end spares most solves. */
static int tape_pass(Sweep *w, const double *end)
{
    Run *r = w->run;
    const Model *m = &r->model;
    const int *phase = phase_of(m, r->so_far.step), *slots;
    for (int k = phase[0]; k < phase[1]; k++) {
        const int *line = m->line + LINE * k, count = slots_written(r, line, &slots);
        for (int j = 0; j < count; j++) push(w, r->at.state + slots[j] * m->ld, m->ld);
        if (line[0] != SOLVE && line[0] != COMBINE) push(w, r->at.symbols + line[1], line[2]);
        if (count && !w->repeats[k])
            for (int j = 0; j < count; j++) load_slot(r, slots[j], end);
        else if (!run_line(r, k, r->so_far.step)) return 0;
    }
    return 1;
}

/* Hands the derivatives by the weights theta on to the symbols, before those change. */
static void settle(Sweep *w)
{
    w->bar.theta[0] = 0;
    call_pullback(&w->bar, &w->run->at, 0, 1, w->bar.theta, NO_DATA);
    clear(w->bar.theta, w->run->model.thetas);
}

static void undo_symbols(Sweep *w, int first, int count)
{
    settle(w);
    pop(w, w->run->at.symbols + first, count);
    update_weights(w->run);
    copy(w->run->sum, w->bar.symbols + first, count);
    clear(w->bar.symbols + first, count);
}

/* A least-squares solution satisfies J^T r = 0. With z = -(J^T J + S)^-1 g, the derivative is that
 * of (J z) . r + r . (J z), in which the first factors are held. A difference along z gives the
 * second product, and the mean of its two ends gives the first. */
static void reverse_least_squares(Sweep *w, Solver *s, double *multiplier)
{
    const int rows = s->qr.rows, ld = s->qr.ld;
    double *weights = multiplier + w->tallest;
    if (!s->equation.linear) {
        copy(w->spare, s->step, ld);
        add_curvature(w->run, s, -1);
        for (int j = 0; j < ld; j++) w->spare[j] = s->step[j] - w->spare[j];
        add_given_product(&s->qr, w->spare, multiplier);
    }
    const double size = length(s, s->step);
    for (int sign = -1; sign <= 1 && size != 0; sign += 2) {
        const double h = sign * 1e-6 * fmax(1, length(s, s->c)) / size;
        for (int i = 0; i < rows; i++) weights[i] = (multiplier[i] + s->residual[i] / h) / 2;
        copy(s->trial, s->c, ld);
        axpy(ld, h, s->step, s->trial);
        set_unknown(&s->system, s->trial);
        pull_back(&s->system, s->trial, weights, &w->bar);
    }
}

/* The state must be the one just after the solve. */
static void reverse_solve(Sweep *w, Solver *s)
{
    Run *r = w->run;
    const Equation *e = &s->equation;
    const int rows = s->qr.rows, ld = s->qr.ld, is_known = e->constant && s->factorised;
    double *multiplier = w->weights, *g = s->step;
    clear(g, ld);
    for (int k = 0, i = 0; k < e->slots; k++) {
        double *bar = w->bar.state + e->slot[k] * r->model.ld;
        for (int j = 0; j < e->width[k]; j++) g[i++] = -bar[j] * e->unit[k], bar[j] = 0;
    }
    if (!e->size || dot(ld, g, g) == 0) return;
    gather(r, e, r->at.state, s->c);
    if (e->tested) {
        read_known(&s->system);
        if (!is_known) sum_matrices(&s->system);
        set_unknown(&s->system, s->c);
    } else {
        prepare(&s->system, !is_known);
        evaluate(&s->system, s->c, s->residual);
    }
    if (!is_known) refactorise(s);
    if (e->tested && e->constant && !s->inverted && r->passes_ahead > rows) invert(s);
    if (e->tested && s->inverted) {
        clear(multiplier, rows);
        for (int j = 0; j < ld; j++) g[j] = -g[j];
        add_product(rows, ld, s->jacobian, g, multiplier);
    } else least_norm(&s->qr, g, multiplier);
    if (e->tested) pull_back(&s->system, s->c, multiplier, &w->bar);
    else reverse_least_squares(w, s, multiplier);
}

static void reverse_line(Sweep *w, const int *line)
{
    Run *r = w->run;
    const Model *m = &r->model;
    const int ld = m->ld, *slots;
    if (line[0] == SOLVE) reverse_solve(w, r->solvers + line[1]);
    for (int j = slots_written(r, line, &slots); j--;) pop(w, r->at.state + slots[j] * ld, ld);
    if (line[0] == SOLVE) return;
    if (line[0] == COMBINE) {
        const int *pair = m->sums + 2 * line[2];
        copy(r->sum, w->bar.state + line[1] * ld, ld);
        clear(w->bar.state + line[1] * ld, ld);
        for (int k = 0; k < line[3]; k++, pair += 2) {
            w->bar.theta[pair[0]] += dot(ld, r->sum, r->at.state + pair[1] * ld);
            axpy(ld, r->at.theta[pair[0]], r->sum, w->bar.state + pair[1] * ld);
        }
        return;
    }
    undo_symbols(w, line[1], line[2]);
    if (line[0] == CLOCK) call_pullback(&w->bar, &r->at, line[3], 1, r->sum, NO_DATA);
    for (int i = 0; i < line[2] && line[0] == READ; i++)
        axpy(ld, r->sum[i], m->readings + (size_t)(line[1] + i - m->parameters) * ld,
             w->bar.state + line[3] * ld);
}

static void weigh_outputs(Sweep *w, const double *weights)
{
    const Evaluator *e = &w->run->functionals;
    int any = 0;
    for (int k = 0; k < e->system->rows; k++)
        any |= (w->weights[k] = k < w->run->model.outputs ? weights[k] : 0) != 0;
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
    for (size_t step = goes_on; step <= (size_t)goal->passes; step++) {
        const double *end = goal->coefficients + step * state_size(m);
        if (step && m->bases > 1) {
            push(w, r->at.state, m->slots * m->ld);
            *w->tape++ = m->basis;
            if ((int)end[state_size(m) - 1] != m->basis) change_basis(r, end[state_size(m) - 1]);
        }
        if (step) {
            push(w, r->at.symbols + m->parameters, m->inputs);
            take_inputs(r, row_of(inputs, step - 1, m->inputs));
        }
        if (!tape_pass(w, end)) return 0;
    }
    for (Solver *s = r->solvers; s < r->solvers + m->equations; s++)
        s->factorised &= s->equation.constant;
    for (size_t step = goal->passes + 1; step--;) {
        const int *phase = phase_of(m, r->so_far.step--);
        weigh_outputs(w, goal->weights + step * m->outputs);
        for (int k = phase[1]; (step || !goes_on) && k-- > phase[0];)
            reverse_line(w, m->line + LINE * k);
        if (step && m->inputs) undo_symbols(w, m->parameters, m->inputs);
        if (step && input_gradient)
            copy(input_gradient + (step - 1) * m->inputs, r->sum, m->inputs);
        if (step && m->bases > 1) undo_change(w);
    }
    return 1;
}

/* How many numbers the tape needs at most. */
static ROC_COLD size_t tape_size(const Run *r, int passes)
{
    const Model *m = &r->model;
    size_t all = 0, repeated = m->inputs + (m->bases > 1) * (m->slots * m->ld + 1);
    for (int k = 0; k < m->lines && m->bounds; k++) {
        const int *line = m->line + LINE * k, *slots, count = slots_written(r, line, &slots);
        const size_t size = count ? count * m->ld : line[2];
        *(k < m->bound[m->bounds - 2] ? &all : &repeated) += size;
    }
    return all + repeated * (passes + 1);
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
    w->repeats = claim(from, m->lines);
    w->tape = claim(from, tape_size(r, passes));
    for (int phase = 0; from->base && phase + 1 < m->bounds; phase++)
        for (int k = m->bound[phase]; k < m->bound[phase + 1]; k++)
            w->repeats[k] = is_overwritten(r, k, m->bound[phase + 1]);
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
    if (!m->bounds) {
        load_slot(r, 0, goal->coefficients);
        weigh_outputs(w, goal->weights);
        reverse_solve(w, r->solvers);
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
