/* Derivatives with respect to the parameters, carried forward through a run.
 *
 * A least-squares solution satisfies J^T r = 0, so (J^T J + S) dc = -J^T dr/dmu - T, where S and T
 * are the derivatives of J^T along c and mu, applied to r. They are as small as the residual, so
 * differences of J give them to ample accuracy, and for a square system they vanish. The effect
 * of known slots comes from differences too, and that of symbols from UFL's derivatives. */
#ifndef ROC_GRADIENT_H
#define ROC_GRADIENT_H

#include "run.h"

static inline double *clock_slope(const Run *r, int parameter)
{
    return r->slopes + parameter * slope_size(&r->model);
}

static inline double *state_slope(const Run *r, int parameter)
{
    return clock_slope(r, parameter) + round_up(r->model.clocks, 8);
}

/* How fast a parameter crosses its range. */
static inline double speed(const Run *r, int k)
{
    return r->model.stretch[k] / (r->model.logarithmic[k] ? fabs(r->at.symbols[k]) : 1);
}

/* Points the symbols' direction along a parameter, and remembers where the run stands. */
static ROC_COLD void aim(Run *r, int parameter)
{
    const Model *m = &r->model;
    clear(r->at.direction, m->parameters);
    r->at.direction[parameter] = 1;
    copy(r->at.direction + m->parameters, clock_slope(r, parameter), m->clocks);
    r->at.spacing = ROC_DIFFERENCE / speed(r, parameter);
    const double x = r->at.symbols[parameter], h = r->at.spacing;
    r->at.inwards = (x - h < m->low[parameter]) - (x + h > m->high[parameter]);
    term_tangent(&r->at, 0, 1, m->thetas, NO_DATA);
    copy(r->slope, r->at.result, m->thetas);
    copy(r->base, r->at.symbols, moving(m));
    copy(r->base + moving(m), r->at.state, m->slots * m->ld);
}

/* Moves the symbols and the state from there, each by its own step, and prepares a system. */
static ROC_COLD void shift(Run *r, const Evaluator *e, int parameter, double symbols, double state)
{
    const Model *m = &r->model;
    for (int k = 0; k < moving(m); k++)
        r->at.symbols[k] = r->base[k] + symbols * r->at.direction[k];
    copy(r->at.state, r->base + moving(m), m->slots * m->ld);
    if (state) axpy(m->slots * m->ld, state, state_slope(r, parameter), r->at.state);
    update_weights(r);
    prepare(e, 1);
}

static ROC_COLD int reads_slot(const System *s, int slot)
{
    int reads = 0;
    for (int k = 0; k < s->num_couplings; k++) reads |= s->coupling[2 * k + 1] == slot;
    for (int k = 0; k < s->num_reads; k++) reads |= s->read[k].of.slot == slot;
    for (int k = 0; k < s->num_tensors; k++)
        reads |= s->tensor[k].x.slot == slot || s->tensor[k].y.slot == slot;
    return reads;
}

/* The derivative of a system at a fixed unknown, along the parameter that was aimed at. */
static ROC_COLD void partial(Run *r, const Evaluator *e, int parameter, const double *c,
                             double *out)
{
    const Model *m = &r->model;
    const System *s = e->system;
    if (s->ld) set_unknown(e, c);
    differentiate(e, r->slope, c, out);
    double fastest = 0;
    for (int k = 0; k < m->slots; k++) {
        if (!reads_slot(s, k)) continue; /* it might make the difference too small for the others */
        const double size = weighted_length(m->size, m->amplitude, r->at.state + k * m->ld);
        const double *slope = state_slope(r, parameter) + k * m->ld, unit = fmax(m->sizes[k], size);
        const double rate = weighted_length(m->size, m->amplitude, slope) / unit;
        fastest = fmax(fastest, rate);
        if (!are_finite(slope, m->size)) out[0] = NAN; /* fmax would hide it */
    }
    if (!(fastest > 0)) return;
    for (int sign = -1; sign <= 1; sign += 2) {
        const double h = sign * ROC_DIFFERENCE / fastest;
        shift(r, e, parameter, 0, h);
        evaluate(e, c, r->behind);
        axpy(s->rows, 0.5 / h, r->behind, out);
    }
    shift(r, e, parameter, 0, 0);
}

/* out = S x, plus T's column for `parameter` unless that is negative. */
static ROC_COLD void curvature(Run *r, Solver *s, const double *x, int parameter, double *out)
{
    const int ld = s->qr.ld;
    const double rate = length(s, x) + (parameter >= 0 ? speed(r, parameter) : 0);
    clear(out, ld);
    for (int sign = -1; sign <= 1 && rate > 0; sign += 2) {
        const double spacing = 1e-6 / rate;
        const double h = (sign + (parameter >= 0 ? r->at.inwards : 0)) * spacing;
        copy(s->trial, s->c, ld);
        axpy(ld, h, x, s->trial);
        if (parameter >= 0) shift(r, &s->system, parameter, h, h);
        set_unknown(&s->system, s->trial);
        linearise(&s->system, s->jacobian);
        transposed_product(s->qr.rows, ld, s->jacobian, s->residual, s->trial);
        axpy(ld, sign * 0.5 / spacing, s->trial, out);
    }
    if (parameter >= 0) shift(r, &s->system, parameter, 0, 0);
}

/* Adds the effect of S and T to s->step, by conjugate gradients, preconditioned by J^T J. */
static ROC_COLD void add_curvature(Run *r, Solver *s, int parameter)
{
    const int ld = s->qr.ld;
    double *x = s->step, *defect = s->work[0], *direction = s->work[1];
    double *normal = s->work[2], *z = s->work[3]; /* normal = J^T J direction */
    curvature(r, s, x, parameter, defect);
    clear(direction, ld);
    clear(normal, ld);
    double before = INFINITY;
    for (int iteration = 0; iteration < 2 * s->qr.columns; iteration++) {
        copy(z, defect, ld);
        solve_normal(&s->qr, z);
        /* Not a number where the difference left the form's domain: then S and T are dropped. */
        if (!(length(s, z) > 1e-10 * length(s, x))) break;
        const double now = dot(ld, defect, z);
        for (int k = 0; k < s->qr.columns; k++) {
            direction[k] = now / before * direction[k] - z[k];
            normal[k] = now / before * normal[k] - defect[k];
        }
        curvature(r, s, direction, -1, z);
        axpy(ld, 1, normal, z);
        const double alpha = now / dot(ld, direction, z);
        axpy(ld, alpha, direction, x);
        axpy(ld, alpha, z, defect);
        before = now;
    }
}

/* Updates the derivatives of the slots that an equation has just been solved for. */
static ROC_COLD void solution_slopes(Run *r, Solver *s)
{
    /* The estimate must not depend on whether gradients were asked for. */
    const double sensitivity = s->sensitivity;
    evaluate(&s->system, s->c, s->residual);
    if (!s->equation.linear) refactorise(s);
    for (int k = 0; k < r->model.parameters; k++) {
        aim(r, k);
        partial(r, &s->system, k, s->c, s->remainder);
        least_squares(&s->qr, s->remainder, s->step);
        if (!s->equation.tested) add_curvature(r, s, k);
        scatter(r, &s->equation, s->step, state_slope(r, k));
    }
    s->sensitivity = sensitivity;
}

/* Fills outputs x parameters, then coefficients x parameters. The outputs must be prepared.
 * Those that formulas give are left to formulas.h. */
static ROC_COLD void write_gradients(Run *r, double *out)
{
    const Model *m = &r->model;
    const int p = m->parameters;
    for (int k = 0; k < p; k++) {
        for (int j = 0; j < m->slots * m->size; j++)
            out[(m->outputs + j) * p + k] = state_slope(r, k)[j / m->size * m->ld + j % m->size];
        if (m->bases > 1) out[(m->outputs + m->slots * m->size) * p + k] = 0;
        if (!m->outputs || m->nodes) continue;
        aim(r, k);
        partial(r, &r->functionals, k, NULL, r->values);
        for (int j = 0; j < m->outputs; j++) out[j * p + k] = r->values[j];
    }
}

#endif
