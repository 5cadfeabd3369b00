/* Run a program's passes. The header of each operation, which comes before this one, defines
 * name_forward and name_reverse. OPERATIONS lists those names. */
#ifndef ROC_PASSES_H
#define ROC_PASSES_H

#include "bases.h"
#include "tape.h"

/* A run has blown up once a field is this many times larger than any in training. */
#define ROC_BLOW_UP 1e3

static void begin(Run *r, const double *mu)
{
    const Model *m = &r->model;
    copy(r->at.symbols, mu, m->parameters);
    copy(r->at.symbols + m->parameters, m->clock_values, m->clocks);
    clear(r->at.state, m->slots * m->ld);
    clear(r->peaks, m->width);
    if (m->histories) clear(r->turns, m->histories);
    if (m->steps) clear(r->theta_reach, m->thetas);
    update_weights(r);
    locate(r, mu);
    if (m->bases > 1 && m->anchor_basis[r->anchor] != m->basis)
        enter_basis(r, m->anchor_basis[r->anchor]);
    r->so_far = (Progress){0};
    r->trouble = r->last_guard = 0;
    for (int k = 0, size = 2 + m->slots * m->ld; k < m->guards; k++) {
        clear(r->guards + (size_t)k * size, size);
        r->guards[(size_t)k * size + 1] = INFINITY;
    }
    r->begun = !r->gradients; /* gradients overwrite what a plain run would keep */
    for (Solver *s = r->solvers; s < r->solvers + m->equations; s++) {
        s->iterations = s->factorised = s->inverted = s->updated = 0;
        s->sensitivity = 1;
    }
    if (r->gradients) clear(r->slopes, m->parameters * slope_size(m));
}

/* Whether the shape turns none of the sampled cells inside out. */
static int shape_is_sound(Run *r)
{
    if (!r->model.guard.rows) return 1;
    prepare(&r->guard, 0);
    return r->guard.offset[0] == 0;
}

#define NUMBER_OF(name) OPERATION_##name,
enum { OPERATIONS(NUMBER_OF) };

/* Runs one instruction, with its slopes if the run has gradients. Returns whether it succeeded. */
static int run_forward(Run *r, const Instruction *instruction)
{
#define FORWARD(name) case OPERATION_##name: return name##_forward(r, instruction);
    switch (instruction->operation) { OPERATIONS(FORWARD) }
    return 0;
}

/* Undoes one, and hands the derivatives by what it wrote on to what it read. */
static void run_reverse(Sweep *w, const Instruction *instruction)
{
#define REVERSE(name) case OPERATION_##name: name##_reverse(w, instruction); break;
    switch (instruction->operation) { OPERATIONS(REVERSE) }
}

static inline const Instruction *present_block(const Run *r, Pass pass)
{
    const Model *m = &r->model;
    return pass.first + m->block_start[(r->so_far.step > 0) * m->blocks + (int)r->so_far.block];
}

/* These two go through the instructions that a pass runs, until they return its end. A steered run
 * has none once it has ended, or if it does not know how to go on. */
static inline const Instruction *first_instruction(Run *r, Pass pass)
{
    r->visits = 0;
    if (!r->model.blocks || !r->so_far.step) return pass.first;
    if (r->so_far.block < 0 && !r->so_far.has_ended) r->trouble = NEW_WAY;
    return r->so_far.block < 0 ? pass.end : present_block(r, pass);
}

static inline const Instruction *next_instruction(const Run *r, Pass pass, const Instruction *done)
{
    if (done->operation != OPERATION_steer) return done + 1;
    return r->ends_step ? pass.end : present_block(r, pass);
}

#define EACH_INSTRUCTION(name, r, pass) \
    const Instruction *name = first_instruction(r, pass); name < pass.end; \
    name = next_instruction(r, pass, name)

/* Runs the pass of the present step. Returns whether it succeeded and the fields are bounded. */
static int run_pass(Run *r)
{
    const Model *m = &r->model;
    const Pass pass = pass_at(m, r->so_far.step);
    for (EACH_INSTRUCTION(instruction, r, pass))
        if (!run_forward(r, instruction)) return 0;
    if (r->trouble) return 0;
    for (int k = 0; k < m->slots; k++) {
        const double *c = r->at.state + k * m->ld, limit = ROC_BLOW_UP * m->sizes[k];
        if (m->watched[k] && !(dot(m->ld, c, c) < limit * limit)) return 0;
    }
    return 1;
}

#endif
