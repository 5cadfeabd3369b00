/* The entry points of the online solver. They keep no state, so any thread may call them. */
#include <stdint.h>

#include "adjoint.h"

#ifndef ROC_API
#define ROC_API
#endif

/* A record holds these, then each field's estimate, then a frame for each recorded step: the
 * coefficients, the outputs, and the gradients if they are asked for. A failed loop has the
 * step in place of the iterations. A loop's carry may follow. solution.py reads it. */
enum { CONVERGED, ITERATIONS, ESTIMATE, HEADER };

/* A sweep's record has N numbers and four measures in place of frames. A steady sweep starts from
 * those numbers and leaves its last iterate there. A loop leaves its largest coefficients. */
enum { PLAIN, WITH_GRADIENTS, SWEEP };

/* Bits of roc_solve's result. */
enum { FAILED = 1, OUTSIDE = 2, NOT_FINITE = 4, NO_MEMORY = 8, INVERTED = 16 };
enum { INPUT_OUTSIDE = 128, STATE_OUTSIDE = 256, TOO_LONG = 512 };
enum { NO_ADJOINT = 2048, NOT_SMOOTH = 4096 };

typedef struct {
    const Kernel *kernels;
    const int *ints;
    const double *reals;
    const int *recorded; /* a count, then pairs of a step, ascending, and a frame; null for all */
    intptr_t steps;      /* how many passes to make */
    intptr_t carries;    /* whether a record ends with the carry */
} Packed;

static size_t frame_size(const Model *m, int mode)
{
    const size_t results = state_size(m) + m->outputs;
    return results * (1 + (mode == WITH_GRADIENTS) * m->parameters);
}

static size_t results_size(const Model *m, const Packed *packed, int mode)
{
    const size_t frames = packed->recorded ? packed->recorded[0] : packed->steps + 1;
    return HEADER + m->fields + (mode == SWEEP ? m->width + 4u : frames * frame_size(m, mode));
}

static void write_state(const Run *r, double *out)
{
    const Model *m = &r->model;
    for (int k = 0; k < m->slots; k++) copy(out + k * m->size, r->at.state + k * m->ld, m->size);
    if (m->bases > 1) out[m->slots * m->size] = m->basis;
}

static void write_frame(Run *r, double *frame)
{
    const Model *m = &r->model;
    double *outputs = frame + state_size(m);
    write_state(r, frame);
    if (m->nodes) write_results(r, outputs, outputs + m->outputs);
    else if (m->outputs) {
        prepare(&r->functionals, 0);
        copy(outputs, r->functionals.offset, m->outputs);
    }
    if (r->gradients) write_gradients(r, outputs + m->outputs);
}

static void note_peaks(Run *r)
{
    const Model *m = &r->model;
    double *state = r->peaks + m->wide_ld;
    write_wide(r, state);
    for (int k = 0; k < m->slots; k++)
        for (int j = 0; j < m->width && m->watched[k]; j++) {
            const double c = state[k * m->width + j] / m->sizes[k];
            if (fabs(c) > fabs(r->peaks[j])) r->peaks[j] = c;
        }
}

/* Returns the step that failed, or -1. Step 0 of a run that goes on is where the other ended. */
static int run_loop(Run *r, const Packed *packed, const double *inputs, int goes_on, int mode,
                    double *frames)
{
    const Model *m = &r->model;
    const int *recorded = packed->recorded;
    for (int step = 0, next = 0; step <= packed->steps + m->hidden_steps; step++) {
        if (step ? !advance(r, row_of(inputs, step - 1, m->inputs)) : !goes_on && !run_pass(r))
            return step;
        if (m->hidden_steps) {
            if (!ends_hidden_step(r)) continue;
            write_frame(r, frames);
            break;
        } else if (mode == SWEEP) note_peaks(r);
        else if (!recorded) write_frame(r, frames + step * frame_size(m, mode));
        else
            for (; next < recorded[0] && recorded[1 + 2 * next] == step; next++)
                write_frame(r, frames + recorded[2 + 2 * next] * frame_size(m, mode));
    }
    return -1;
}

/* The status bits that are known before some passes are made, from the step that is `done`. */
static int check_arguments(const Model *m, const double *mu, const double *inputs, double done,
                           size_t passes)
{
    const int is_finite = are_finite(mu, m->parameters) && are_finite(inputs, passes * m->inputs);
    int status = is_finite && isfinite(done) ? 0 : NOT_FINITE;
    for (int k = 0; k < m->parameters; k++)
        if (mu[k] < m->low[k] || mu[k] > m->high[k]) status |= OUTSIDE;
    return status | (m->horizon && done + passes > m->horizon ? TOO_LONG : 0);
}

static int departures(const Run *r)
{
    return (r->so_far.input_excess > 0 ? INPUT_OUTSIDE : 0)
           | (r->so_far.state_excess > ROC_STATE_SLACK ? STATE_OUTSIDE : 0);
}

/* Where one run begins: at a carry of some size, or with a null one at the loop's own start. */
typedef struct {
    const double *mu, *inputs, *carry;
    size_t carry_size;
} Origin;

static void set_out(Run *r, const Origin *from, double passes)
{
    const double *mu = from->mu ? from->mu : r->point; /* without parameters, it may be null */
    r->passes_ahead = passes + r->model.hidden_steps;
    if (from->carry) resume(r, mu, from->carry, from->carry_size);
    else begin(r, mu);
}

static int solve_one(Run *r, const Packed *packed, const Origin *from, int mode, double *record,
                     size_t width)
{
    const Model *m = &r->model;
    double *fields = record + HEADER, *frames = fields + m->fields;
    const double done = from->carry ? from->carry[0] : 0;
    int status = check_arguments(m, from->mu, from->inputs, done, packed->steps);
    int converged = 0, measurable = 0;
    record[ITERATIONS] = 0;
    if (!(status & (NOT_FINITE | TOO_LONG))) {
        set_out(r, from, packed->steps);
        if (!shape_is_sound(r)) status |= INVERTED;
        else if (has_passes(m)) {
            const int failed = run_loop(r, packed, from->inputs, from->carry != NULL, mode, frames);
            measurable = converged = failed < 0;
            for (int k = m->initial_equations; k < m->equations; k++)
                record[ITERATIONS] += r->solvers[k].iterations;
            if (!converged) record[ITERATIONS] = failed;
            status |= departures(r) | r->trouble;
#ifndef ROC_EXPORT
            if (r->trouble) status |= r->last_guard << FIRST_BLOCK_BIT;
#endif
        } else {
            if (mode == SWEEP) read_wide(r, frames);
            converged = solve_steady(r, r->solvers, mode == SWEEP, fields);
            record[ITERATIONS] = r->solvers->iterations;
            /* A creeping least-squares iterate is as good as any, and Newton's is not. */
            measurable = converged || (mode == SWEEP && !r->solvers->equation.tested);
        }
    }
    record[CONVERGED] = converged;
    if (!measurable) {
        for (size_t i = ESTIMATE; i < width; i++) record[i] = NAN;
        r->begun = 0;
        return status | FAILED;
    }
    record[ESTIMATE] = estimate(r, fields);
    if (mode == SWEEP) {
        if (has_passes(m)) copy(frames, r->peaks, m->width);
        else write_wide(r, frames);
        const int is_finite = isfinite(r->so_far.square + r->so_far.past);
        frames[m->width] = is_finite ? r->so_far.largest * novelty(r) : NAN;
        frames[m->width + 1] = indicator(r);
        frames[m->width + 2] = residual_scale(r);
        frames[m->width + 3] = ROC_START_MARGIN * r->so_far.known_error;
    } else if (!has_passes(m)) {
        if (r->gradients) solution_slopes(r, r->solvers);
        write_frame(r, frames);
    } else if (packed->carries)
        exchange(r, SAVE, record + results_size(m, packed, mode), r->gradients);
    return status;
}

static int open_packed(Run *r, const Packed *packed)
{
    read_model(packed->kernels, packed->ints, packed->reals, &r->model);
    r->gradients = 0;
    return open_run(r);
}

/* Returns memory for runs, or null. One thread at a time may use it. */
ROC_API ROC_COLD Run *roc_open(const Packed *packed)
{
    Run *r = malloc(sizeof *r);
    if (r && open_packed(r, packed)) return r;
    free(r);
    return NULL;
}

ROC_API ROC_COLD void roc_close(Run *r)
{
    if (r) close_run(r);
    free(r);
}

/* Makes `count` runs in the given memory, or in new memory if that is null. Each has parameters,
 * inputs for each pass and, unless `carries` is null, a carry. Returns the union of the status
 * bits. */
ROC_API int roc_run(const Packed *packed, Run *memory, int count, const double *mu,
                    const double *inputs, const double *carries, size_t carry_size, double *records,
                    int mode)
{
    Run own, *r = memory ? memory : &own;
    if (!memory && !open_packed(r, packed)) return NO_MEMORY;
    const Model *m = &r->model;
    r->gradients = mode == WITH_GRADIENTS;
    size_t width = results_size(m, packed, mode);
    if (packed->carries && mode != SWEEP) width += exchange(r, COUNT, NULL, r->gradients);
    int status = 0;
    for (size_t k = 0; k < (size_t)count; k++) {
        const Origin from = {row_of(mu, k, m->parameters), row_of(inputs, k * packed->steps, m->inputs),
                             row_of(carries, k, carry_size), carry_size};
        status |= solve_one(r, packed, &from, mode, records + k * width, width);
    }
    if (!memory) close_run(r);
    return status;
}

/* The same without inputs, from the start. */
ROC_API int roc_solve(const Packed *packed, int count, const double *mu, double *records, int mode)
{
    return roc_run(packed, NULL, count, mu, NULL, NULL, 0, records, mode);
}

static int adjoint_of_one(Sweep *w, const Origin *from, const Goal *goal, double *gradient,
                          double *input_gradient)
{
    Run *r = w->run;
    const Model *m = &r->model;
    const size_t steps = goal->passes + 1, inputs = input_gradient ? (steps - 1) * m->inputs : 0;
    int status = check_arguments(m, from->mu, from->inputs, from->carry ? from->carry[0] : 0,
                                 goal->passes) & (NOT_FINITE | TOO_LONG);
    if (!are_finite(goal->coefficients + (steps - 1) * state_size(m), state_size(m))
        || !are_finite(goal->weights, steps * m->outputs)) status |= NOT_FINITE;
    for (size_t k = 1; k <= steps && m->bases > 1; k++) {
        const double basis = goal->coefficients[k * state_size(m) - 1];
        if (!(basis >= 0 && basis < m->bases)) status |= NOT_FINITE;
    }
    if (!status) {
        const size_t plain = from->carry ? exchange(r, COUNT, NULL, 0) : 0;
        const double *slopes = from->carry_size > plain ? from->carry + plain : NULL;
        const int goes_on = from->carry != NULL;
        double *tape = NULL;
        if (m->blocks) {
            r->begun = 0;
            set_out(r, from, goal->passes);
            const size_t size = steered_tape_size(r, goal->passes, from->inputs, goes_on);
            if (!(w->tape = tape = malloc((size + 1) * sizeof *tape))) return NO_MEMORY | FAILED;
        }
        r->begun = 0;
        set_out(r, from, goal->passes);
        if (!sweep_back(w, goal, from->inputs, goes_on, slopes, gradient, input_gradient)
            || !are_finite(gradient, m->parameters) || !are_finite(input_gradient, inputs))
            status = NOT_SMOOTH;
        if (w->bar.lacking) status = NO_ADJOINT;
        free(tape);
    }
    for (int k = 0; status && k < m->parameters; k++) gradient[k] = NAN;
    for (size_t k = 0; status && k < inputs; k++) input_gradient[k] = NAN;
    return status ? status | FAILED : 0;
}

/* For each of `count` runs that began as roc_run's do, gives the gradients of a weighted sum. Each
 * has coefficients and weights on the outputs for all its steps. A single run may have a Goal's
 * `ends`. Returns the union of the status bits. */
ROC_API int roc_adjoint(const Packed *packed, const Pullback *pullbacks, int count,
                        const double *mu, const double *inputs, const double *carries,
                        size_t carry_size, int passes, const double *coefficients,
                        const double *weights, double *ends, double *gradients,
                        double *input_gradients)
{
    Run r;
    if (!open_packed(&r, packed)) return NO_MEMORY;
    const Model *m = &r.model;
    Sweep w = {.run = &r, .bar = {.pullbacks = pullbacks}};
    Arena arena = {NULL, 0};
    lay_out_sweep(&w, passes, &arena);
    double *memory = malloc(arena.used * sizeof *memory);
    const size_t steps = passes + 1, state = state_size(m), values = (steps - 1) * m->inputs;
    int status = memory ? 0 : NO_MEMORY;
    for (size_t k = 0; memory && k < (size_t)count; k++) {
        const Origin from = {row_of(mu, k, m->parameters), row_of(inputs, k, values),
                             row_of(carries, k, carry_size), carry_size};
        const Goal goal = {passes, coefficients + k * steps * state,
                           weights + k * steps * m->outputs, ends};
        lay_out_sweep(&w, passes, &(Arena){memory, 0});
        status |= adjoint_of_one(&w, &from, &goal, gradients + k * m->parameters,
                                 input_gradients ? input_gradients + k * values : NULL);
    }
    free(memory);
    close_run(&r);
    return status;
}

#ifndef ROC_EXPORT
ROC_COLD size_t roc_room(const Run *r)
{
    return r->arena_size;
}

ROC_COLD size_t roc_carry_size(Run *r, int with_slopes)
{
    return exchange(r, COUNT, NULL, with_slopes);
}

/* A moment is the parameters, the clocks and the state. For each of `count` moments, this gives an
 * equation's padded residual and Jacobian, and the guess that a steady solve would start from. */
ROC_COLD int roc_inspect(const Packed *packed, int equation, int count, const double *moment,
                         double *residual, double *jacobian, double *start)
{
    Run r;
    if (!open_packed(&r, packed)) return NO_MEMORY;
    const Model *m = &r.model;
    Solver *s = r.solvers + equation;
    for (size_t i = 0; i < (size_t)count; i++, moment += moving(m) + m->slots * m->size) {
        begin(&r, moment);
        copy(r.at.symbols, moment, moving(m));
        for (int k = 0; k < m->slots; k++)
            copy(r.at.state + k * m->ld, moment + moving(m) + k * m->size, m->size);
        update_weights(&r);
        gather(&r, &s->equation, r.at.state, s->c);
        prepare(&s->system, 1);
        evaluate(&s->system, s->c, residual + i * s->qr.rows);
        linearise(&s->system, jacobian + i * s->qr.rows * s->qr.ld);
        guess(&r, m->monomials, start + i * m->ld);
    }
    close_run(&r);
    return 0;
}

static double *write_moment(const Run *r, double *moment)
{
    const Model *m = &r->model;
    copy(moment, r->at.symbols, moving(m));
    write_wide(r, moment + moving(m));
    return moment + moving(m) + m->slots * m->width;
}

/* How many numbers a guide has for the solves of a pass that come before an instruction. */
static size_t guide_before(const Model *m, Pass pass, const Instruction *instruction)
{
    size_t count = 0;
    for (const Instruction *earlier = pass.first; earlier < instruction; earlier++)
        count += earlier->operation == OPERATION_solve ? earlier->slots * m->size : 0;
    return count;
}

/* Runs a pass. It writes the moment after each instruction, unless `moments` is null. One that a
 * steered run has passed by has the pass's end. Returns whether it succeeded. */
static int trace_pass(Run *r, Pass pass, const double *guide, double *moments)
{
    const Model *m = &r->model;
    const size_t width = moving(m) + m->slots * m->width;
    for (EACH_INSTRUCTION(instruction, r, pass)) {
        if (guide && instruction->operation == OPERATION_solve) {
            const double *own = guide + guide_before(m, pass, instruction);
            for (int j = 0; j < instruction->slots; j++)
                copy(r->at.state + slots_of(m, instruction)[j] * m->ld, own + j * m->size, m->size);
        } else if (!run_forward(r, instruction)) {
            if (!guide || instruction->operation != OPERATION_steer) return 0;
            r->so_far.has_ended = 1, r->so_far.block = -1, r->trouble = 0; /* the guide is rough */
            break;
        }
        if (moments) write_moment(r, moments + (instruction - pass.first) * width);
    }
    for (int k = 0; moments && m->blocks && k < pass.end - pass.first; k++)
        if (isnan(moments[(k + 1) * width - 1]) || pass.first + k + 1 == pass.end)
            write_moment(r, moments + k * width);
    return guide || !r->trouble;
}

/* Runs a loop. For `count` ascending steps, it fills moments that are NaN: one before the pass, and
 * one after each instruction. A guide holds N coefficients for each slot of each solve, which then
 * take the solve's place. */
ROC_COLD int roc_trace(const Packed *packed, const double *mu, const double *inputs,
                       const double *carry, const double *guide, int count, const int *steps,
                       double *moments)
{
    Run r;
    if (!open_packed(&r, packed)) return NO_MEMORY;
    const Model *m = &r.model;
    set_out(&r, &(Origin){mu, inputs, carry, 0}, packed->steps);
    int sound = 1;
    for (int step = 0, next = 0; sound && next < count; next += steps[next] == step, step++) {
        if (step) follow_state(&r);
        if (step) take_inputs(&r, row_of(inputs, step - 1, m->inputs));
        const int is_wanted = steps[next] == step;
        if (is_wanted) moments = write_moment(&r, moments);
        if (!step && carry) continue;
        const Pass pass = pass_at(m, r.so_far.step);
        sound = trace_pass(&r, pass, guide, is_wanted ? moments : NULL);
        if (guide) guide += guide_before(m, pass, pass.end);
        if (is_wanted) moments += (pass.end - pass.first) * (moving(m) + m->slots * m->width);
    }
    close_run(&r);
    return sound ? 0 : FAILED;
}
#endif
