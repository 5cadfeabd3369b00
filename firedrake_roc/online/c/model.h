/* A view of a packed model. packing.py writes the two arrays in the order they are read here. */
#ifndef ROC_MODEL_H
#define ROC_MODEL_H

#include "dense.h"

/* Adds one term's contributions on `count` entities to `out`. `symbols` holds the parameters,
 * then a direction in parameter space, then the form's other constants. */
typedef void (*Kernel)(int count, double *out, const double *state, const double *fixed,
                       const double *symbols);

/* Each term has three kernels, in this order. Term 0 gives the weights theta(mu). */
enum { VALUE, JACOBIAN, TANGENT, KERNELS_PER_TERM };

typedef struct {
    const int *ints;
    const double *reals;
} Reader;

/* A term on its entities (points, cells or facets), and where its results go. */
typedef struct {
    int term, entities, inputs, fixed_size, outputs, pairs;
    const int *dofs;            /* entities x inputs: rows of System.basis */
    const int *source, *target; /* per pair: an entity's output, ascending, and a row */
    const double *fixed, *weight;
} Block;

/* rows(c; mu) = sum theta_k A_k c + sum theta_k b_k + the blocks' contributions */
typedef struct {
    int rows, num_matrices, num_vectors, num_dofs, num_blocks;
    const int *matrix_theta, *vector_theta;
    const double *matrices, *vectors, *basis;
    Reader blocks;
} System;

typedef struct {
    const Kernel *kernels;
    int parameters, size, ld, fields, outputs, thetas, constants, scratch;
    int anchors, monomials;
    const int *logarithmic, *parent, *axis;
    double tolerance;
    const double *constant_values, *origin, *stretch, *low, *high, *amplitude, *factor, *floor;
    const double *anchor_points, *anchor_radius, *anchor_floor, *anchor_fit;
    System equations, functionals;
} Model;

static inline const int *read_ints(Reader *from, size_t count)
{
    from->ints += count;
    return from->ints - count;
}

static inline const double *read_reals(Reader *from, size_t count)
{
    const double *start = from->reals;
    from->reals += (count + 3) / 4 * 4;
    return start;
}

static inline Block read_block(Reader *from)
{
    const int *n = read_ints(from, 6);
    Block b = {.term = n[0], .entities = n[1], .inputs = n[2],
               .fixed_size = n[3], .outputs = n[4], .pairs = n[5]};
    b.dofs = read_ints(from, (size_t)b.entities * b.inputs);
    b.source = read_ints(from, b.pairs);
    b.target = read_ints(from, b.pairs);
    b.fixed = read_reals(from, (size_t)b.entities * b.fixed_size);
    b.weight = read_reals(from, b.pairs);
    return b;
}

static System read_system(Reader *from, int ld)
{
    const int *n = read_ints(from, 5);
    System s = {.rows = n[0], .num_matrices = n[1], .num_vectors = n[2],
                .num_dofs = n[3], .num_blocks = n[4]};
    s.matrix_theta = read_ints(from, s.num_matrices);
    s.vector_theta = read_ints(from, s.num_vectors);
    s.matrices = read_reals(from, (size_t)s.num_matrices * s.rows * ld);
    s.vectors = read_reals(from, (size_t)s.num_vectors * s.rows);
    s.basis = read_reals(from, (size_t)s.num_dofs * ld);
    s.blocks = *from;
    for (int b = 0; b < s.num_blocks; b++) read_block(from);
    return s;
}

static Model read_model(const Kernel *kernels, const int *ints, const double *reals)
{
    Reader from = {ints, reals};
    const int *n = read_ints(&from, 10);
    Model m = {.kernels = kernels, .parameters = n[0], .size = n[1], .ld = n[2], .fields = n[3],
               .outputs = n[4], .thetas = n[5], .constants = n[6], .scratch = n[7],
               .anchors = n[8], .monomials = n[9]};
    m.logarithmic = read_ints(&from, m.parameters);
    m.parent = read_ints(&from, m.monomials);
    m.axis = read_ints(&from, m.monomials);
    m.tolerance = *read_reals(&from, 1);
    m.constant_values = read_reals(&from, m.constants);
    m.origin = read_reals(&from, m.parameters);
    m.stretch = read_reals(&from, m.parameters);
    m.low = read_reals(&from, m.parameters);
    m.high = read_reals(&from, m.parameters);
    m.amplitude = read_reals(&from, m.size);
    m.factor = read_reals(&from, m.fields);
    m.floor = read_reals(&from, m.fields);
    m.anchor_points = read_reals(&from, (size_t)m.parameters * round_up(m.anchors, 4));
    m.anchor_radius = read_reals(&from, m.anchors);
    m.anchor_floor = read_reals(&from, (size_t)m.anchors * m.fields);
    m.anchor_fit = read_reals(&from, (size_t)m.anchors * m.monomials * m.ld);
    m.equations = read_system(&from, m.ld);
    m.functionals = read_system(&from, m.ld);
    return m;
}

#endif
