/* The terms that are not stored: TSFC's kernels, on runs of entities. */
#ifndef ROC_BLOCKS_H
#define ROC_BLOCKS_H

#include <math.h>

#include "model.h"

/* The relative step of central differences. It balances their error against round-off. */
#define ROC_DIFFERENCE 1e-5

/* Where a run stands. All systems read it. */
typedef struct {
    const Model *model;
    double *symbols, *theta, *state;
    double *direction;                /* within the symbols */
    double spacing;                   /* the step for differences along the direction */
    int inwards;                      /* 1 or -1 at the low or high end of its range, or else 0 */
    double *saved;                    /* room for the parameters and the clocks */
    double *inputs, *result, *behind; /* Model.scratch numbers each */
} Context;

static int are_finite(const double *values, size_t count)
{
    for (size_t k = 0; k < count; k++)
        if (!isfinite(values[k])) return 0;
    return 1;
}

static inline int moving(const Model *m)
{
    return m->parameters + m->clocks;
}

/* Sets the result to a term's derivative along the direction. Differences serve where it has no
 * kernel, or that multiplies an infinite slope by zero, as for the root of an input that is off. */
static ROC_COLD void term_tangent(const Context *at, int term, int count, int outputs,
                                  const double *fixed)
{
    const Model *m = at->model;
    const Kernel *kernels = m->kernels + KERNELS_PER_TERM * term;
    const size_t size = (size_t)count * outputs;
    clear(at->result, size);
    if (kernels[TANGENT]) kernels[TANGENT](count, at->result, at->inputs, fixed, at->symbols);
    if (kernels[TANGENT] && are_finite(at->result, size)) return;
    copy(at->saved, at->symbols, moving(m));
    clear(at->result, size);
    /* Beyond the end of a range the form may not be defined. Both rules are of second order. */
    static const double central[] = {-0.5, 0, 0.5}, one_sided[] = {-1.5, 2, -0.5};
    const double h = at->inwards < 0 ? -at->spacing : at->spacing;
    for (int j = 0; j < 3; j += at->inwards ? 1 : 2) {
        const double distance = (at->inwards ? j : j - 1) * h;
        const double weight = (at->inwards ? one_sided : central)[j];
        for (int k = 0; k < moving(m); k++)
            at->symbols[k] = at->saved[k] + distance * at->direction[k];
        clear(at->behind, size);
        kernels[VALUE](count, at->behind, at->inputs, fixed, at->symbols);
        for (size_t i = 0; i < size; i++) at->result[i] += weight * at->behind[i];
    }
    copy(at->symbols, at->saved, moving(m));
    for (size_t i = 0; i < size; i++) at->result[i] /= h;
}

/* `sizes` has the typical magnitude of each of the system's unknown values. */
static ROC_COLD void jacobian_by_differences(const Context *at, const Block *b, int count,
                                             const double *fixed, const int *dofs,
                                             const double *sizes)
{
    const Kernel value = at->model->kernels[KERNELS_PER_TERM * b->term];
    for (int e = 0; e < count; e++)
        for (int k = 0; k < b->varied; k++) {
            double *inputs = at->inputs + e * b->inputs;
            const double x = inputs[k], h = ROC_DIFFERENCE * sizes[dofs[e * b->inputs + k]];
            for (int sign = -1; sign <= 1 && h > 0; sign += 2) {
                const double half = sign / (2 * h);
                inputs[k] = x + sign * h;
                clear(at->behind, b->outputs);
                value(1, at->behind, inputs, fixed + (size_t)e * b->fixed_size, at->symbols);
                for (int i = 0; i < b->outputs; i++)
                    at->result[(e * b->outputs + i) * b->varied + k] += at->behind[i] * half;
            }
            inputs[k] = x;
        }
}

/* row += weight times a combination of the basis's rows, within a window */
static inline void add_row(const System *s, Window w, int count, const double *factors,
                           const int *dofs, double weight, double *row)
{
    for (int j = w.start; j < w.start + w.length; j += 8) {
        quad left = {0}, right = {0};
        for (int k = 0; k < count; k++) {
            const double *basis = s->basis + (size_t)dofs[k] * s->ld + j;
            left += factors[k] * QUAD(basis);
            right += factors[k] * QUAD(basis + 4);
        }
        QUAD(row + j) += weight * left;
        QUAD(row + j + 4) += weight * right;
    }
}

/* Adds the Jacobians of the pairs from `first` to `end`, whose outputs start at `offset`. */
static void add_rows(const Context *at, const System *s, const Block *b, int first, int end,
                     int offset, double *out)
{
    for (int k = 0, count; k < b->varied; k += count) {
        /* The inputs that belong to one slot lie together, and alike on all entities. */
        const Panel *p = s->panel;
        int start = 0;
        while (b->dofs[k] >= start + p->dofs) start += p++->dofs;
        for (count = 1; k + count < b->varied; count++)
            if (b->dofs[k + count] < start || b->dofs[k + count] >= start + p->dofs) break;
        for (int pair = first; pair < end; pair++) {
            const int source = b->source[pair];
            const int entity = b->outputs == 1 ? source : source / b->outputs;
            const double *factors = at->result + (source - offset) * b->varied + k;
            const int *dofs = b->dofs + (size_t)entity * b->inputs + k;
            double *row = out + (size_t)b->target[pair] * s->ld;
            if (b->inputs == 1 && b->outputs == 1) /* a scalar nodal term */
                axpy(s->ld, b->weight[pair] * *factors, s->basis + (size_t)*dofs * s->ld, row);
            else add_row(s, p->of, count, factors, dofs, b->weight[pair], row);
        }
    }
}

/* Volatile keeps the compiler from using gather instructions, which are slower than loads. */
static inline void gather_inputs(int count, const volatile double *values, const int *dofs,
                                 double *restrict inputs)
{
    int i = 0;
    for (; i + 4 <= count; i += 4)
        QUAD(inputs + i) = (quad){values[dofs[i]], values[dofs[i + 1]], values[dofs[i + 2]],
                                  values[dofs[i + 3]]};
    for (; i < count; i++) inputs[i] = values[dofs[i]];
}

/* Adds the results of the outputs from `offset` to `end`, and returns the next pair. */
static inline int add_pairs(const Block *b, int pair, int end, const double *restrict result,
                            int offset, double *restrict out)
{
    const int *source = b->source, *target = b->target, pairs = b->pairs;
    const double *weight = b->weight;
    for (; pair < pairs && source[pair] < end; pair++)
        out[target[pair]] += weight[pair] * result[source[pair] - offset];
    return pair;
}

/* Adds a block's values or tangents to a vector, or its Jacobian to a matrix. */
static void add_block(const Context *at, const System *s, const Block *b, const double *values,
                      const double *sizes, int kind, double *out)
{
    const Model *m = at->model;
    const Kernel kernel = m->kernels[KERNELS_PER_TERM * b->term + kind];
    const int width = kind == JACOBIAN ? b->varied : 1;
    const int most = b->outputs * width > b->inputs ? b->outputs * width : b->inputs;
    const int run = m->scratch / most / 4 * 4; /* kernels take four entities at a time */
    for (int first = 0, pair = 0; first < b->entities; first += run) {
        const int count = b->entities - first < run ? b->entities - first : run;
        const int *dofs = b->dofs + (size_t)first * b->inputs;
        const double *fixed = b->fixed + (size_t)first * b->fixed_size;
        gather_inputs(count * b->inputs, values, dofs, at->inputs);
        clear(at->result, (size_t)count * b->outputs * width);
        if (kind == TANGENT) term_tangent(at, b->term, count, b->outputs, fixed);
        else if (kernel) kernel(count, at->result, at->inputs, fixed, at->symbols);
        else jacobian_by_differences(at, b, count, fixed, dofs, sizes);

        const int start = pair, offset = first * b->outputs, end = offset + count * b->outputs;
        if (kind != JACOBIAN) {
            pair = add_pairs(b, pair, end, at->result, offset, out);
            continue;
        }
        while (pair < b->pairs && b->source[pair] < end) pair++;
        add_rows(at, s, b, start, pair, offset, out);
    }
}

#endif
