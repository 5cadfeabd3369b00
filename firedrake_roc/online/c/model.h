/* A view of a packed model. packing.py writes the two arrays in the order they are read here. */
#ifndef ROC_MODEL_H
#define ROC_MODEL_H

#include "dense.h"

/* Adds one term's contributions on `count` entities to `out`. `symbols` holds the parameters and
 * the clocks, then a direction for both, then the form's other constants. */
typedef void (*Kernel)(int count, double *out, const double *state, const double *fixed,
                       const double *symbols);

/* Each term has three kernels, in this order. Term 0 gives the weights theta. A derivative's
 * kernel is null where differences must serve. */
enum { VALUE, JACOBIAN, TANGENT, KERNELS_PER_TERM };

/* For a term of Constants alone. Its kernel steps through this, which a null pointer forbids. */
static const double NO_DATA[1];

/* The state is a row of coefficients for each slot. This stands for the ones being solved for. */
enum { UNKNOWN = -1 };

typedef struct {
    const int *ints;
    const double *reals;
} Reader;

/* A term on its entities (points, cells or facets), and where its results go. */
typedef struct {
    int term, entities, inputs, varied, fixed_size, outputs, pairs;
    const int *dofs;            /* entities x inputs, of which the first `varied` are unknown */
    const int *source, *target; /* per pair: an entity's output, ascending, and a row */
    const double *fixed, *weight;
} Block;

/* The part of a slot's coefficients, or of the unknown, that an array has entries for. */
typedef struct {
    int slot, start, length;
} Window;

/* A stored quadratic term on two slots, by row. An unknown one comes last. */
typedef struct {
    int theta;
    Window x, y;
} Tensor;

/* Values that the blocks read of one slot. */
typedef struct {
    int dofs;
    Window of;
} Panel;

/* Stored vectors, matrices and tensors, each with a weight theta, plus the blocks. The blocks'
 * pairs lead to the rows themselves, or to `shares` numbers that the tests combine. */
typedef struct {
    int rows, ld, num_dofs, all_dofs, shares;
    int num_vectors, num_matrices, num_couplings, num_tensors, num_halves, num_blocks;
    int num_panels, num_reads;
    const int *vector_theta, *matrix_theta;
    const int *coupling;       /* theta and slot, of each matrix on a known slot */
    const Tensor *tensor, *half;
    const Panel *panel, *read; /* of the unknown's slots, and of the known ones */
    const double *vectors, *matrices, *couplings, *tensors, *basis, *known_basis, *tests;
    const double *halves; /* the tensors on the unknown again, by pair of its entries and row */
    Reader blocks;
} System;

/* What a solve in the script becomes. If it is tested, its sampled rows only watch. */
typedef struct {
    int size, slots, tested;
    int linear;    /* its Jacobian depends on no unknown */
    int constant;  /* nor on a clock or a known slot */
    int unwatched; /* how many leading rows the estimate leaves out */
    const int *slot, *width;
    const double *amplitude;
    const double *unit; /* of each slot: its coefficients are this times the unknown's */
    System system, monitor;
} Equation;

/* A line of the script's loop: its kind, then three numbers whose meaning passes.h gives. */
enum { SOLVE, COMBINE, CLOCK, TABLE, READ };
enum { LINE = 4 };

typedef struct {
    const Kernel *kernels;
    int parameters, clocks, size, ld, slots, fields, outputs, thetas, constants, scratch;
    int anchors, monomials, inverses, equations, steps, first_lines, lines, stride;
    int inputs;  /* they are the first of the clocks */
    int horizon; /* the step at which a table ends, or 0 */
    int secants; /* whether a loop extrapolates far and keeps inverse Jacobians */
    int bounds;  /* of the phases, as in data.py; one steady solve has none */
    const int *logarithmic, *parent, *axis, *line, *bound, *sums, *watched, *anchor_inverse;
    double tolerance;
    const double *clock_values, *constant_values, *origin, *stretch, *low, *high;
    const double *factor, *floor, *tables;
    const double *anchor_points, *anchor_radius, *anchor_floor, *anchor_fit;
    const double *inverse, *sensitivity; /* of the Jacobian, at some of the anchors */
    const double *sizes;                 /* of each slot's coefficients, when it is largest */
    int bases, groups;                   /* how many bases, and sets of slots that share one */
    int width, wide_ld;                  /* the vectors of the basis that spans them all */
    int room;                            /* the memory that any of them needs, or 0 if not known */
    const int *anchor_basis, *group, *basis_start;
    Reader first_basis;

    int basis; /* the present one, to which the rest belongs */
    const double *amplitude;
    const double *reach;    /* the largest of each coefficient in the truth runs */
    const double *readings; /* for each clock that copies an "R" field, that field's basis */
    const double *frames;   /* by group, its vectors in the wide basis */
    const double *slopes, *offsets; /* of a function of the state for each, least for the nearest */
    System functionals, guard;
    Reader rest; /* the equations */
} Model;

/* How many products of two entries a half has, with its padding. */
static inline int count_pairs(const Tensor *t)
{
    const int a = t->x.length, b = t->y.length;
    return round_up(t->x.start == t->y.start ? a * (a + 1) / 2 : a * b, 4);
}

static inline const int *read_ints(Reader *from, size_t count)
{
    from->ints += count;
    return from->ints - count;
}

#define READ_ALL(Type, from, count) \
    ((const Type *)read_ints(from, (count) * sizeof(Type) / sizeof(int)))

static inline const double *read_reals(Reader *from, size_t count)
{
    const double *start = from->reals;
    from->reals += (count + 3) / 4 * 4;
    return start;
}

static inline Block read_block(Reader *from)
{
    const int *n = read_ints(from, 7);
    Block b = {.term = n[0], .entities = n[1], .inputs = n[2], .varied = n[3],
               .fixed_size = n[4], .outputs = n[5], .pairs = n[6]};
    b.dofs = read_ints(from, (size_t)b.entities * b.inputs);
    b.source = read_ints(from, b.pairs);
    b.target = read_ints(from, b.pairs);
    b.fixed = read_reals(from, (size_t)b.entities * b.fixed_size);
    b.weight = read_reals(from, b.pairs);
    return b;
}

static ROC_COLD void read_system(Reader *from, int slot_ld, System *s)
{
    const int *n = read_ints(from, 15);
    *s = (System){.rows = n[0], .ld = n[1], .num_dofs = n[2], .all_dofs = n[3], .shares = n[4],
                  .num_vectors = n[5], .num_matrices = n[6], .num_couplings = n[7],
                  .num_tensors = n[8], .num_reads = n[9], .num_blocks = n[10], .num_halves = n[12],
                  .num_panels = n[14]};
    s->vector_theta = read_ints(from, s->num_vectors);
    s->matrix_theta = read_ints(from, s->num_matrices);
    s->coupling = read_ints(from, 2 * s->num_couplings);
    s->tensor = READ_ALL(Tensor, from, s->num_tensors);
    s->half = READ_ALL(Tensor, from, s->num_halves);
    s->panel = READ_ALL(Panel, from, s->num_panels);
    s->read = READ_ALL(Panel, from, s->num_reads);
    s->vectors = read_reals(from, (size_t)s->num_vectors * s->rows);
    s->matrices = read_reals(from, (size_t)s->num_matrices * s->rows * s->ld);
    s->couplings = read_reals(from, (size_t)s->num_couplings * s->rows * slot_ld);
    s->tensors = read_reals(from, n[11]);
    s->halves = read_reals(from, n[13]);
    s->basis = read_reals(from, (size_t)s->num_dofs * s->ld);
    s->known_basis = read_reals(from, (size_t)(s->all_dofs - s->num_dofs) * slot_ld);
    s->tests = read_reals(from, (size_t)s->shares * round_up(s->rows, 8));
    s->blocks = *from;
    for (int b = 0; b < s->num_blocks; b++) read_block(from);
}

static ROC_COLD void read_equation(Reader *from, int slot_ld, Equation *e)
{
    const int *n = read_ints(from, 6);
    e->size = n[0], e->slots = n[1], e->tested = n[2];
    e->linear = n[3], e->constant = n[4], e->unwatched = n[5];
    e->slot = read_ints(from, e->slots);
    e->width = read_ints(from, e->slots);
    e->amplitude = read_reals(from, e->size);
    e->unit = read_reals(from, e->slots);
    read_system(from, slot_ld, &e->system);
    read_system(from, slot_ld, &e->monitor);
}

/* How many coefficients a step has. With several bases, the last is the number of its basis. */
static inline int state_size(const Model *m)
{
    return m->slots * m->size + (m->bases > 1);
}

static ROC_COLD void read_basis(Model *m, int basis)
{
    const int *start = m->basis_start + 2 * basis, others = m->bases > 1 ? m->bases : 0;
    Reader from = {m->first_basis.ints + start[0], m->first_basis.reals + start[1]};
    m->basis = basis;
    m->amplitude = read_reals(&from, m->size);
    m->reach = read_reals(&from, m->slots * m->ld);
    m->readings = read_reals(&from, (size_t)m->clocks * m->ld);
    m->frames = read_reals(&from, (size_t)m->groups * m->ld * m->wide_ld);
    m->slopes = read_reals(&from, (size_t)others * m->slots * m->ld);
    m->offsets = read_reals(&from, others);
    read_system(&from, m->ld, &m->functionals);
    read_system(&from, m->ld, &m->guard);
    m->rest = from;
}

static ROC_COLD void read_model(const Kernel *kernels, const int *ints, const double *reals,
                                Model *m)
{
    Reader from = {ints, reals};
    m->room = *read_ints(&from, 1);
    const int *n = read_ints(&from, 27);
    m->kernels = kernels;
    m->parameters = n[0], m->clocks = n[1], m->size = n[2], m->ld = n[3], m->slots = n[4];
    m->fields = n[5], m->outputs = n[6], m->thetas = n[7], m->constants = n[8], m->scratch = n[9];
    m->anchors = n[10], m->monomials = n[11], m->equations = n[12], m->steps = n[13];
    m->first_lines = n[14], m->lines = n[15], m->stride = n[16], m->inverses = n[19];
    m->bounds = n[20], m->inputs = n[21], m->horizon = n[22], m->secants = n[23];
    m->bases = n[24], m->groups = n[25], m->width = n[26], m->wide_ld = round_up(m->width, 8);
    m->logarithmic = read_ints(&from, m->parameters);
    m->parent = read_ints(&from, m->monomials);
    m->axis = read_ints(&from, m->monomials);
    m->line = read_ints(&from, LINE * m->lines);
    m->bound = read_ints(&from, m->bounds);
    m->sums = read_ints(&from, n[17]);
    m->watched = read_ints(&from, m->slots);
    m->anchor_inverse = read_ints(&from, m->inverses ? m->anchors : 0);
    m->anchor_basis = read_ints(&from, m->bases > 1 ? m->anchors : 0);
    m->group = read_ints(&from, m->groups ? m->slots : 0);
    m->basis_start = read_ints(&from, 2 * m->bases);
    m->tolerance = *read_reals(&from, 1);
    m->clock_values = read_reals(&from, m->clocks);
    m->constant_values = read_reals(&from, m->constants);
    m->origin = read_reals(&from, m->parameters);
    m->stretch = read_reals(&from, m->parameters);
    m->low = read_reals(&from, m->parameters + m->inputs);
    m->high = read_reals(&from, m->parameters + m->inputs);
    m->factor = read_reals(&from, m->fields);
    m->floor = read_reals(&from, m->fields);
    m->tables = read_reals(&from, n[18]);
    m->anchor_points = read_reals(&from, (size_t)m->parameters * round_up(m->anchors, 4));
    m->anchor_radius = read_reals(&from, m->anchors);
    m->anchor_floor = read_reals(&from, (size_t)m->anchors * m->fields);
    m->anchor_fit = read_reals(&from, (size_t)m->anchors * m->monomials * m->ld);
    m->inverse = read_reals(&from, (size_t)m->inverses * round_up(m->size, 4) * m->ld);
    m->sensitivity = read_reals(&from, m->inverses);
    m->sizes = read_reals(&from, m->slots);
    m->first_basis = from;
    read_basis(m, 0);
}

#endif
