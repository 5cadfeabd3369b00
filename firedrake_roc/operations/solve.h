/* Solve a reduced equation for its slots. roots.h finds the root, and gradient.h its slopes. */
#ifndef ROC_OPERATION_SOLVE_H
#define ROC_OPERATION_SOLVE_H

#include "gradient.h"
#include "roots.h"
#include "tape.h"

typedef struct {
    /* Packed as solve: */
    int equation;
    int history;        /* the sequence of solutions that predicts this one, or -1 in the opening */
    int shares_history; /* whether other equations go on from its solutions */
    int is_seldom;      /* whether some passes lack it, so that a stride might never meet it */
} SolveArguments;

static int solve_forward(Run *r, const Instruction *instruction)
{
    const Model *m = &r->model;
    const SolveArguments *a = arguments_of(m, instruction);
    Solver *s = r->solvers + a->equation;
    const long long turn = a->history < 0 ? 0 : ++r->turns[a->history];
    double *differences = history_of(r, a->history < 0 ? m->histories : a->history);
    const int skips_history = s->inverted;
    if (!solve_step(r, s, turn, differences)) return 0;
    if (skips_history && a->shares_history) remember(r, s, differences);
    scatter(r, &s->equation, s->c, r->at.state);
    if (!s->equation.size) {
        s->sensitivity = 1;
        return 1;
    }
    if (turn <= 1 || a->is_seldom || (m->steps - (long long)r->so_far.step) % m->stride == 0)
        watch(r, s, a->equation < m->initial_equations);
    if (r->gradients) solution_slopes(r, s);
    return 1;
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
static void reverse_equation(Sweep *w, Solver *s)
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

static void solve_reverse(Sweep *w, const Instruction *instruction)
{
    const SolveArguments *a = arguments_of(&w->run->model, instruction);
    reverse_equation(w, w->run->solvers + a->equation);
    undo(w, instruction);
}

#endif
