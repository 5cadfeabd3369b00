/* A view of a packed model, which is one array of integers and one of reals.
 *
 * A comment "Packed as Name:" opens the fields that packing.py gives by name. records.py reads them
 * from this file, and defines READ_Name, which fills them in the same order. */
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
    /* Packed as Block: */
    int term, entities, inputs, varied, fixed_size, outputs, pairs;
    const int *dofs;            /* entities x inputs, of which the first `varied` are unknown */
    const int *source, *target; /* per pair: an entity's output, ascending, and a row */
    const double *fixed, *weight;
} Block;

/* The part of a slot's coefficients, or of the unknown, that an array has entries for. */
typedef struct {
    /* Packed as Window: */
    int slot, start, length;
} Window;

/* A stored quadratic term on two slots, by row. An unknown one comes last. */
typedef struct {
    /* Packed as Tensor: */
    int theta;
    Window x, y;
} Tensor;

/* Values that the blocks read of one slot. */
typedef struct {
    /* Packed as Panel: */
    int dofs;
    Window of;
} Panel;

/* Stored vectors, matrices and tensors, each with a weight theta, plus the blocks. The blocks'
 * pairs lead to the rows themselves, or to `shares` numbers that the tests combine. */
typedef struct {
    Reader blocks; /* they follow the rest */

    /* Packed as System: */
    int rows, ld, num_dofs, all_dofs, shares;
    int num_vectors, num_matrices, num_couplings, num_tensors, num_halves, num_blocks;
    int num_panels, num_reads;
    const int *vector_theta, *matrix_theta;
    const int *coupling; /* theta and slot, of each matrix on a known slot */
    const Tensor *tensor, *half;
    const Panel *panel, *read; /* of the unknown's slots, and of the known ones */
    const double *vectors, *matrices, *couplings, *tensors, *basis, *known_basis, *tests;
    const double *halves; /* the tensors on the unknown again, by pair of its entries and row */
} System;

/* What a solve in the script becomes. If it is tested, its sampled rows only watch. */
typedef struct {
    System system, monitor; /* they follow the rest */

    /* Packed as Equation: */
    int size, slots, tested;
    int linear;    /* its Jacobian depends on no unknown */
    int constant;  /* nor on a clock or a known slot */
    int unwatched; /* how many leading rows the estimate leaves out */
    const int *slot, *width;
    const double *amplitude;
    const double *unit; /* of each slot: its coefficients are this times the unknown's */
} Equation;

/* One operation of a pass, and what it writes. Each header in operations/ has its arguments. */
typedef struct {
    /* Packed as Instruction: */
    int operation;
    int arguments;           /* where they start in Model.arguments */
    int slots, slot_list;    /* how many, and where their numbers start there */
    int clocks, first_clock; /* how many, and the first one's place among the symbols */
    int is_overwritten;      /* whether the pass writes one of those slots again */
} Instruction;

/* One step of arithmetic on the way to a function's results: see formulas.h. */
typedef struct {
    /* Packed as Node: */
    int kind, a, b;
} Node;

typedef struct {
    const Kernel *kernels;
    int basis; /* the present one */
    Reader first_basis, first_equation;
    System functionals, guard; /* they follow the rest of a basis, and then its equations do */

    /* Packed as Model: */
    int room; /* the memory that any basis needs, or 0 if that is not known */
    int parameters, clocks, size, ld, slots, fields, outputs, thetas, constants, scratch;
    int anchors, monomials, inverses, equations, stride;
    int initial_equations; /* they come first, and set a loop's start */
    int inputs;            /* they are the first of the clocks */
    int secants;           /* whether a loop extrapolates far and keeps inverse Jacobians */
    int bases, groups;     /* how many bases, and sets of slots that share one */
    int width, wide_ld;    /* the vectors of the basis that spans them all */
    int steps;             /* of a truth run */
    int horizon;           /* the last step that a run can reach, or 0 if there is none */
    int listed_steps;      /* how many `order` has; one steady solve has none */
    int period, opening;   /* as for Course, in course.py */
    int histories;         /* how many sequences of solutions are extrapolated */
    int hidden_steps;      /* the passes of a function without yield, which has one frame */
    int nodes, segments;   /* without any, the outputs are the rows of the functionals */
    const int *order, *pass_start, *arguments, *history_equation;
    int blocks, guards;    /* of a steered program: see operations/steer.h */
    int most_visits, last_step;
    int heeds_guards;      /* whether a guard that is nearer than the error makes that unknown */
    const int *block_start, *segment_start, *result_node, *result_steps;
    const Node *node;
    const Instruction *instructions;
    const int *logarithmic, *parent, *axis, *watched, *anchor_inverse, *anchor_basis, *group;
    const int *basis_start; /* for each basis, in the integers and in the reals */
    double tolerance;
    const double *clock_values, *constant_values, *origin, *stretch, *low, *high;
    const double *factor, *floor, *tables, *numbers;
    const double *anchor_points, *anchor_radius, *anchor_floor, *anchor_fit;
    const double *inverse, *sensitivity; /* of the Jacobian, at some of the anchors */
    const double *sizes;                 /* of each slot's coefficients, when it is largest */

    /* Packed as Basis: */
    const double *amplitude;
    const double *reach;    /* the largest of each coefficient in the truth runs */
    const double *readings; /* rows of the basis, from which clocks are read */
    const int *reading_start;
    const double *frames;   /* by group, its vectors in the wide basis */
    const double *slopes, *offsets; /* of a function of the state for each, least for the nearest */
} Model;

/* How many products of two entries a half has, with its padding. */
static inline int count_pairs(const Tensor *t)
{
    const int a = t->x.length, b = t->y.length;
    return round_up(t->x.start == t->y.start ? a * (a + 1) / 2 : a * b, 4);
}

static inline int read_int(Reader *from)
{
    return *from->ints++;
}

/* An array's length is among the integers. */
static inline const void *read_ints(Reader *from)
{
    const int count = read_int(from);
    from->ints += count;
    return from->ints - count;
}

static inline const double *read_reals(Reader *from)
{
    const int count = read_int(from);
    from->reals += count;
    return from->reals - count;
}

static inline Block read_block(Reader *from)
{
    Block b;
    READ_Block(&b, from);
    return b;
}

static ROC_COLD void read_system(Reader *from, System *s)
{
    READ_System(s, from);
    s->blocks = *from;
    for (int b = 0; b < s->num_blocks; b++) read_block(from);
}

static ROC_COLD void read_equation(Reader *from, Equation *e)
{
    READ_Equation(e, from);
    read_system(from, &e->system);
    read_system(from, &e->monitor);
}

static ROC_COLD void read_basis(Model *m, int basis)
{
    const int *start = m->basis_start + 2 * basis;
    Reader from = {m->first_basis.ints + start[0], m->first_basis.reals + start[1]};
    m->basis = basis;
    READ_Basis(m, &from);
    read_system(&from, &m->functionals);
    read_system(&from, &m->guard);
    m->first_equation = from;
}

static ROC_COLD void read_model(const Kernel *kernels, const int *ints, const double *reals,
                                Model *m)
{
    Reader from = {ints, reals};
    m->kernels = kernels;
    READ_Model(m, &from);
    m->first_basis = from;
    read_basis(m, 0);
}

/* How many coefficients a step has. With several bases, the last is the number of its basis. */
static inline int state_size(const Model *m)
{
    return m->slots * m->size + (m->bases > 1);
}

/* Whether the model runs passes, and is not one steady solve. */
static inline int has_passes(const Model *m)
{
    return m->listed_steps > 0;
}

/* The instructions that lead to a step. */
typedef struct {
    const Instruction *first, *end;
} Pass;

static inline Pass pass_at(const Model *m, long long step)
{
    const long long beyond = step - m->listed_steps;
    if (beyond >= 0 && m->period > 1) step = m->listed_steps - m->period + beyond % m->period;
    else if (beyond >= 0) step = m->listed_steps - 1;
    const int *start = m->pass_start + m->order[step];
    return (Pass){m->instructions + start[0], m->instructions + start[1]};
}

static inline const void *arguments_of(const Model *m, const Instruction *instruction)
{
    return m->arguments + instruction->arguments;
}

static inline const int *slots_of(const Model *m, const Instruction *instruction)
{
    return m->arguments + instruction->slot_list;
}

#endif
