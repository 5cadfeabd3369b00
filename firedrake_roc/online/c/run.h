/* The memory of a run: one steady solve, or one time loop. */
#ifndef ROC_RUN_H
#define ROC_RUN_H

#include <stdlib.h>

#include "secant.h"

/* What a run has done, and what its estimate rests on. All are reals, so that a record holds it. */
typedef struct {
    double step;
    double square, samples; /* of the watched rows, in the present window of steps */
    double past;            /* the indicator of the windows before */
    double largest;         /* of all watched rows */
    double known_error;     /* at the initial state's sampled rows, or left by a stalled solve */
    double input_excess;    /* how far an input has left its range, in widths of that */
    double state_excess;    /* how far the state has left the truth runs', next to their size */
    double block, has_ended; /* where a steered run goes on, and whether it does not */
    double nearness;         /* the largest size of a guard's sides, over the gap between them */
    double last_change, last_nearness; /* the largest change in a loop's last pass, and its test's */
} Progress;
/* So many backward differences predict a solution. Higher ones are round-off, or grow. */
enum { ORDERS = 8 };
enum { PROGRESS = sizeof(Progress) / sizeof(double) };

/* A node's value, and its derivatives by its two operands. A leaf of rows has the one that it is. */
typedef struct {
    double value, by_a, by_b;
    int row;
} NodeValue;

/* Bits of roc_solve's result, for a steered run that has failed. */
enum { NEW_WAY = 8192, ENDLESS = 16384, FIRST_BLOCK_BIT = 16 };

typedef struct {
    Model model;
    Context at;
    Evaluator functionals, guard;
    Solver *solvers;
    double *history;            /* see history_of; a steady solve has Broyden's steps here */
    double *turns;              /* how many solutions each history has had */
    double *slopes;             /* for each parameter, the derivatives of the clocks and state */
    double *slope, *base;       /* those of the weights; the symbols and state before a shift */
    double *theta_reach;        /* the largest of each weight, within the length of a truth run */
    double *peaks, *sum, *values, *behind, *distances, *monomials, *point, *wide;
    NodeValue *node_values;
    double *node_slopes; /* by parameter and node */
    Progress so_far;
    double passes_ahead; /* about how many are to come with these parameters */
    double *guards;      /* for each: its sides' largest size, and its last gap and state */
    int ends_step, visits, trouble, last_guard; /* of a steered run's last blocks */
    int anchor, widest, gradients, begun;
    double *memory, *arena;
    size_t lasting, arena_size; /* what the arena begins with is the same for every basis */
} Run;

/* The length of the clocks, padded, and the state. */
static inline int slope_size(const Model *m)
{
    return round_up(m->clocks, 8) + m->slots * m->ld;
}

/* The backward differences of a sequence of solutions. Solves that have none share a spare one. */
static inline double *history_of(const Run *r, int history)
{
    return r->history + (size_t)ORDERS * history * r->widest;
}

typedef struct {
    double *base;
    size_t used;
} Arena;

static inline double *claim(Arena *from, size_t count)
{
    double *start = from->base ? from->base + from->used : NULL;
    from->used += (count + 7) / 8 * 8;
    return start;
}

static double *claim_zeros(Arena *from, size_t count)
{
    double *start = claim(from, count);
    if (start) clear(start, count);
    return start;
}

/* Differences of a block need the size of each value that it reads. */
static ROC_COLD void measure_dofs(Evaluator *e)
{
    const System *s = e->system;
    for (int i = 0; i < s->num_dofs; i++) {
        const double *row = s->basis + (size_t)i * s->ld;
        e->sizes[i] = sqrt(dot(s->ld, row, row) / s->ld);
    }
}

static ROC_COLD void lay_out_evaluator(Run *r, Evaluator *e, const System *s, Arena *from)
{
    *e = (Evaluator){.at = &r->at, .system = s};
    if (!s->rows) return;
    int differences = 0;
    Reader blocks = s->blocks;
    for (int i = 0; i < s->num_blocks; i++) {
        const Block b = read_block(&blocks);
        e->live |= b.varied > 0;
        differences |= b.varied && !r->model.kernels[KERNELS_PER_TERM * b.term + JACOBIAN];
    }
    int pairs = 0;
    for (const Tensor *t = s->half; t < s->half + s->num_halves; t++)
        if (count_pairs(t) > pairs) pairs = count_pairs(t);
    e->quadratic = pairs > 0;
    for (const Tensor *t = s->tensor; t < s->tensor + s->num_tensors; t++)
        e->bilinear |= t->x.slot != t->y.slot && t->y.slot == UNKNOWN;
    e->summed = claim_zeros(from, s->num_matrices);
    if (e->summed && s->num_matrices) e->summed[0] = NAN;
    const size_t entries = (size_t)s->rows * s->ld;
    e->linear = claim(from, entries);
    e->c = claim(from, s->ld);
    e->products = claim(from, pairs);
    e->offset = claim(from, s->rows);
    e->dofs = claim(from, s->all_dofs);
    e->sizes = claim(from, differences * s->num_dofs);
    e->shares = claim(from, (size_t)s->shares * (s->ld + 1));
    e->work = claim(from, s->rows + s->ld + r->model.ld);
    if (differences && from->base) measure_dofs(e);
}

static ROC_COLD void lay_out_solver(Run *r, Solver *s, Arena *from)
{
    const Equation *e = &s->equation;
    const int rows = e->system.rows, ld = e->system.ld;
    lay_out_evaluator(r, &s->system, &e->system, from);
    lay_out_evaluator(r, &s->monitor, &e->monitor, from);
    s->qr = (QR){.rows = rows, .columns = e->size, .ld = ld};
    s->qr.A = claim(from, (size_t)rows * ld);
    s->qr.T = claim(from, (size_t)ld * ld);
    s->qr.U = claim(from, (size_t)ld * ld);
    s->jacobian = claim(from, (size_t)rows * ld);
    double **tall[] = {&s->residual, &s->trial_residual, &s->remainder, &s->values, &s->qr.column};
    for (int i = 0; i < 5; i++) *tall[i] = claim(from, rows + e->monitor.rows);
    double **wide[] = {&s->c, &s->trial, &s->step, &s->work[0], &s->work[1], &s->work[2],
                       &s->work[3], &s->qr.squares, &s->qr.inverse};
    for (int i = 0; i < 9; i++) *wide[i] = claim_zeros(from, ld);
}

/* These two place the run's arrays, or only count them while the arena has no base. */
static ROC_COLD void lay_out_lasting(Run *r, Arena *from)
{
    const Model *m = &r->model;
    r->widest = 0;
    for (const Solver *s = r->solvers; s < r->solvers + m->equations; s++)
        if (s->equation.system.ld > r->widest) r->widest = s->equation.system.ld;
    r->at.symbols = claim_zeros(from, 2 * moving(m) + m->constants);
    r->at.state = claim_zeros(from, m->slots * m->ld);
    r->at.theta = claim(from, m->thetas);
    r->at.saved = claim(from, moving(m));
    r->at.inputs = claim(from, m->scratch);
    r->at.result = claim(from, m->scratch);
    r->at.behind = claim(from, m->scratch);
    r->history = claim(from, ((size_t)ORDERS * m->histories + MAX_SECANTS) * r->widest);
    r->turns = claim(from, m->histories);
    r->slopes = claim(from, (size_t)m->parameters * slope_size(m));
    r->slope = claim(from, m->thetas);
    r->base = claim(from, m->parameters + slope_size(m));
    r->theta_reach = claim(from, m->thetas);
    r->peaks = claim(from, (1 + m->slots) * m->wide_ld);
    r->sum = claim(from, m->ld + m->clocks);
    r->distances = claim(from, m->anchors);
    r->monomials = claim(from, m->monomials);
    r->point = claim(from, m->parameters);
    r->wide = claim(from, m->wide_ld);
    r->guards = claim(from, (size_t)m->guards * (2 + m->slots * m->ld));
    r->node_values = (NodeValue *)claim(from, m->nodes * sizeof(NodeValue) / sizeof(double));
    r->node_slopes = claim(from, (size_t)m->parameters * m->nodes);
    r->lasting = from->used;
}

static ROC_COLD void lay_out_basis(Run *r, Arena *from)
{
    const Model *m = &r->model;
    int rows = m->functionals.rows;
    for (Solver *s = r->solvers; s < r->solvers + m->equations; s++) {
        lay_out_solver(r, s, from);
        s->factorised = s->inverted = s->updated = 0;
        if (s->qr.rows > rows) rows = s->qr.rows;
    }
    lay_out_evaluator(r, &r->functionals, &m->functionals, from);
    lay_out_evaluator(r, &r->guard, &m->guard, from);
    r->values = claim(from, rows);
    r->behind = claim(from, rows);
}

static ROC_COLD void read_equations(Run *r)
{
    Reader from = r->model.first_equation;
    for (int k = 0; k < r->model.equations; k++) read_equation(&from, &r->solvers[k].equation);
}

/* Makes a basis the present one, and returns the memory that it takes. The state is left alone. */
static ROC_COLD size_t enter_basis(Run *r, int basis)
{
    Arena arena = {r->arena, r->lasting};
    read_basis(&r->model, basis);
    read_equations(r);
    lay_out_basis(r, &arena);
    return arena.used;
}

static void close_run(Run *r)
{
    free(r->memory);
    free(r->solvers);
}

/* Returns 0 if memory runs out. Otherwise the caller closes the run. */
static ROC_COLD int open_run(Run *r)
{
    const Model *m = &r->model;
    if (!(r->solvers = malloc(m->equations * sizeof(Solver)))) return 0;
    read_equations(r);
    r->arena = NULL, r->arena_size = m->room, r->begun = 0;
    if (!m->room) lay_out_lasting(r, &(Arena){NULL, 0});
    for (int k = m->room ? 0 : m->bases; k--;) {
        const size_t size = enter_basis(r, k);
        if (size > r->arena_size) r->arena_size = size;
    }
    if (!(r->memory = malloc(r->arena_size * sizeof(double) + 64))) {
        close_run(r);
        return 0;
    }
    r->arena = (double *)((char *)r->memory + 64 - (size_t)r->memory % 64);
    Arena arena = {r->arena, 0};
    lay_out_lasting(r, &arena);
    lay_out_basis(r, &arena);
    if (has_passes(m)) clear(r->history, ORDERS * (m->histories + (size_t)1) * r->widest);
    r->at.model = m;
    r->at.direction = r->at.symbols + moving(m);
    copy(r->at.symbols + 2 * moving(m), m->constant_values, m->constants);
    return 1;
}

/* Makes a run of the same model stand where another does, factors and all. */
static ROC_COLD __attribute__((unused)) void copy_run(Run *to, const Run *from)
{
    if (to->model.basis != from->model.basis) enter_basis(to, from->model.basis);
    copy(to->arena, from->arena, from->arena_size);
    to->so_far = from->so_far, to->passes_ahead = from->passes_ahead;
    to->anchor = from->anchor, to->begun = from->begun;
    for (int k = 0; k < from->model.equations; k++) {
        Solver *s = to->solvers + k;
        const Solver *t = from->solvers + k;
        s->sensitivity = t->sensitivity, s->qr.deflated = t->qr.deflated;
        s->factorised = t->factorised, s->inverted = t->inverted;
        s->updated = t->updated, s->waste = t->waste;
    }
}

static void update_weights(Run *r)
{
    clear(r->at.theta, r->model.thetas);
    r->model.kernels[VALUE](1, r->at.theta, NO_DATA, NO_DATA, r->at.symbols);
}

/* The unknown holds its slots one after another, each without padding. */
static void gather(const Run *r, const Equation *e, const double *state, double *c)
{
    for (int k = 0; k < e->slots; c += e->width[k++])
        for (int j = 0; j < e->width[k]; j++)
            c[j] = state[e->slot[k] * r->model.ld + j] / e->unit[k];
}

static void scatter(const Run *r, const Equation *e, const double *c, double *state)
{
    for (int k = 0; k < e->slots; c += e->width[k++])
        for (int j = 0; j < e->width[k]; j++)
            state[e->slot[k] * r->model.ld + j] = c[j] * e->unit[k];
}

#endif
