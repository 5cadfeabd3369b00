/* Values and derivatives of a sampled system: the collocation equations, or the outputs. */
#ifndef ROC_SYSTEM_H
#define ROC_SYSTEM_H

#include <string.h>

#include "model.h"

/* A system at one parameter value. */
typedef struct {
    const Model *model;
    const System *system;
    double *symbols, *theta;
    double *linear, *offset; /* all that is linear in c, and all that is free of c */
    double *dofs;            /* the field on the blocks' entities, at the last c */
    double *state, *result;  /* Model.scratch numbers each, for a run of entities */
} Evaluator;

static inline void clear(double *x, size_t count)
{
    memset(x, 0, count * sizeof *x);
}

static inline void copy(double *to, const double *from, size_t count)
{
    memcpy(to, from, count * sizeof *to);
}

/* Adds a block's values or tangents to a vector, or its Jacobian to a matrix. */
static void add_block(const Evaluator *e, const Block *b, int kind, double *out)
{
    const Model *m = e->model;
    const Kernel kernel = m->kernels[KERNELS_PER_TERM * b->term + kind];
    const int width = kind == JACOBIAN ? b->inputs : 1, ld = m->ld;
    const double *bases = e->system->basis;
    const int run = m->scratch / (b->outputs * (b->inputs ? b->inputs : 1));
    for (int first = 0, pair = 0; first < b->entities; first += run) {
        const int count = b->entities - first < run ? b->entities - first : run;
        const int *dofs = b->dofs + (size_t)first * b->inputs;
        for (int i = 0; i < count * b->inputs; i++) e->state[i] = e->dofs[dofs[i]];
        clear(e->result, (size_t)count * b->outputs * width);
        kernel(count, e->result, e->state, b->fixed + (size_t)first * b->fixed_size, e->symbols);

        for (; pair < b->pairs && b->source[pair] < (first + count) * b->outputs; pair++) {
            const int source = b->source[pair] - first * b->outputs;
            const double weight = b->weight[pair], *result = e->result + source * width;
            if (kind != JACOBIAN) {
                out[b->target[pair]] += weight * *result;
                continue;
            }
            double *row = out + (size_t)b->target[pair] * ld;
            if (width == 1 && b->outputs == 1) { /* a scalar nodal term */
                axpy(ld, weight * *result, bases + (size_t)dofs[source] * ld, row);
                continue;
            }
            const int *columns = dofs + source / b->outputs * width;
            for (int j = 0; j < ld; j += 8) {
                quad left = {0}, right = {0};
                for (int k = 0; k < width; k++) {
                    const double *basis = bases + (size_t)columns[k] * ld + j;
                    left += result[k] * QUAD(basis);
                    right += result[k] * QUAD(basis + 4);
                }
                QUAD(row + j) += weight * left;
                QUAD(row + j + 4) += weight * right;
            }
        }
    }
}

enum { FREE_OF_STATE = 1, ON_STATE = 2 };

static void add_blocks(const Evaluator *e, int which, int kind, double *out)
{
    Reader from = e->system->blocks;
    for (int i = 0; i < e->system->num_blocks; i++) {
        const Block b = read_block(&from);
        if (which & (b.inputs ? ON_STATE : FREE_OF_STATE)) add_block(e, &b, kind, out);
    }
}

/* Fills theta with its values or tangents, and `vector` with sum theta_k b_k. */
static void combine_vectors(const Evaluator *e, int kind, double *vector)
{
    const System *s = e->system;
    clear(e->theta, e->model->thetas);
    e->model->kernels[kind](1, e->theta, NULL, NULL, e->symbols);
    clear(vector, s->rows);
    for (int k = 0; k < s->num_vectors; k++)
        axpy(s->rows, e->theta[s->vector_theta[k]], s->vectors + (size_t)k * s->rows, vector);
}

/* Does all the work that depends on the parameters alone. */
static void set_parameters(const Evaluator *e, const double *mu)
{
    const System *s = e->system;
    const int entries = s->rows * e->model->ld;
    copy(e->symbols, mu, e->model->parameters);
    combine_vectors(e, VALUE, e->offset);
    add_blocks(e, FREE_OF_STATE, VALUE, e->offset);
    if (s->num_matrices == 0) clear(e->linear, entries);
    for (int k = 0; k < s->num_matrices; k++) {
        const double theta = e->theta[s->matrix_theta[k]], *A = s->matrices + (size_t)k * entries;
        double *sum = e->linear;
        if (k) axpy(entries, theta, A, sum);
        else for (int i = 0; i < entries; i += 4) QUAD(sum + i) = theta * QUAD(A + i);
    }
}

static void set_state(const Evaluator *e, const double *c)
{
    clear(e->dofs, e->system->num_dofs);
    add_product(e->system->num_dofs, e->model->ld, e->system->basis, c, e->dofs);
}

/* Also sets the state to c. */
static void evaluate(const Evaluator *e, const double *c, double *values)
{
    set_state(e, c);
    copy(values, e->offset, e->system->rows);
    add_product(e->system->rows, e->model->ld, e->linear, c, values);
    add_blocks(e, ON_STATE, VALUE, values);
}

/* The derivative with respect to c, at the present state. */
static void linearise(const Evaluator *e, double *jacobian)
{
    copy(jacobian, e->linear, (size_t)e->system->rows * e->model->ld);
    add_blocks(e, ON_STATE, JACOBIAN, jacobian);
}

/* The derivative with respect to one parameter, at the present state c. */
static void differentiate(const Evaluator *e, const double *c, int parameter, double *tangent)
{
    const System *s = e->system;
    const int ld = e->model->ld;
    double *direction = e->symbols + e->model->parameters;
    direction[parameter] = 1;
    combine_vectors(e, TANGENT, tangent);
    for (int k = 0; k < s->num_matrices; k++)
        for (int i = 0; i < s->rows; i++)
            tangent[i] += e->theta[s->matrix_theta[k]]
                          * dot(ld, s->matrices + ((size_t)k * s->rows + i) * ld, c);
    add_blocks(e, FREE_OF_STATE | ON_STATE, TANGENT, tangent);
    direction[parameter] = 0;
}

#endif
