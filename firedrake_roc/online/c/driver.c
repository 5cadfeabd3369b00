/* The entry points of the online solver. They keep no state, so any thread may call them. */
#include "gradient.h"

#ifndef ROC_API
#define ROC_API
#endif

/* A record holds these, then each field's estimate, the coefficients and the outputs, then the
 * gradients or a sweep's measures if those are asked for. solution.py reads it. */
enum { CONVERGED, ITERATIONS, ESTIMATE, HEADER };

/* A sweep starts from the record's coefficients and keeps its last iterate. */
enum { PLAIN, WITH_GRADIENTS, SWEEP };

/* Bits of roc_solve's result. */
enum { FAILED = 1, OUTSIDE = 2, NOT_FINITE = 4, NO_MEMORY = 8 };

typedef struct {
    const Kernel *kernels;
    const int *ints;
    const double *reals;
} Packed;

static int record_size(const Model *m, int mode)
{
    const int results = m->size + m->outputs;
    const int extra = mode == WITH_GRADIENTS ? results * m->parameters : mode == SWEEP ? 3 : 0;
    return HEADER + m->fields + results + extra;
}

static void write_measures(const Solver *s, double *out)
{
    double largest = isfinite(s->square) ? 0 : NAN;
    for (int i = 0; i < s->model->equations.rows; i++)
        if (fabs(s->residual[i]) > largest) largest = fabs(s->residual[i]);
    out[0] = largest;
    out[1] = indicator(s);
    out[2] = residual_scale(s);
}

static int solve_one(Solver *s, const double *mu, int mode, double *record)
{
    const Model *m = s->model;
    double *coefficients = record + HEADER + m->fields, *outputs = coefficients + m->size;
    int status = 0, converged = 0;
    for (int k = 0; k < m->parameters; k++) {
        if (!isfinite(mu[k])) status |= NOT_FINITE;
        if (mu[k] < m->low[k] || mu[k] > m->high[k]) status |= OUTSIDE;
    }
    s->iterations = 0;
    s->square = s->sensitivity = NAN;
    if (!(status & NOT_FINITE)) {
        set_parameters(&s->equations, mu);
        locate(s, mu);
        if (mode == SWEEP) copy(s->c, coefficients, m->size);
        else start(s, m->monomials);
        converged = gauss_newton(s);
        if (!converged && mode != SWEEP) {
            start(s, 1);
            converged = gauss_newton(s);
        }
    }
    record[CONVERGED] = converged;
    record[ITERATIONS] = s->iterations;
    if (!converged && (mode != SWEEP || status & NOT_FINITE)) {
        for (int i = ESTIMATE; i < record_size(m, mode); i++) record[i] = NAN;
        return status | FAILED;
    }
    record[ESTIMATE] = estimate(s);
    for (int f = 0; f < m->fields; f++) record[HEADER + f] = field_estimate(s, f);
    copy(coefficients, s->c, m->size);
    if (m->outputs) {
        set_parameters(&s->functionals, mu);
        evaluate(&s->functionals, s->c, s->values);
        copy(outputs, s->values, m->outputs);
    }
    if (mode == WITH_GRADIENTS) gradients(s, mu, outputs + m->outputs);
    if (mode == SWEEP) write_measures(s, outputs + m->outputs);
    return status;
}

/* Solves at `count` parameter values, and returns the union of their status bits. */
ROC_API int roc_solve(const Packed *packed, int count, const double *mu, double *records, int mode)
{
    const Model m = read_model(packed->kernels, packed->ints, packed->reals);
    Solver s;
    if (!open_solver(&s, &m)) return NO_MEMORY;
    int status = 0;
    for (size_t i = 0; i < (size_t)count; i++)
        status |= solve_one(&s, mu + i * m.parameters, mode, records + i * record_size(&m, mode));
    free(s.memory);
    return status;
}

#ifndef ROC_EXPORT
/* The padded residual and Jacobian at c, and the guess that a solve would start from. */
int roc_inspect(const Packed *packed, const double *mu, const double *c, double *residual,
                double *jacobian, double *guess)
{
    const Model m = read_model(packed->kernels, packed->ints, packed->reals);
    Solver s;
    if (!open_solver(&s, &m)) return NO_MEMORY;
    set_parameters(&s.equations, mu);
    copy(s.c, c, m.size);
    evaluate(&s.equations, s.c, residual);
    linearise(&s.equations, jacobian);
    locate(&s, mu);
    start(&s, m.monomials);
    copy(guess, s.c, m.size);
    free(s.memory);
    return 0;
}
#endif
