/* Derivatives of the least-squares solution with respect to the parameters.
 *
 * The solution satisfies J^T r = 0, so (J^T J + S) dc = -J^T dr/dmu - T, where S and T are the
 * derivatives of J^T along c and mu, applied to r. They are as small as the residual, so
 * differences of J give them to ample accuracy. All else comes from UFL's derivatives. */
#ifndef ROC_GRADIENT_H
#define ROC_GRADIENT_H

#include "solver.h"

/* out += a J^T r, for the Jacobian at the present parameters and c. */
static void add_stationarity(Solver *s, const double *c, double a, double *out)
{
    const Model *m = s->model;
    set_state(&s->equations, c);
    linearise(&s->equations, s->jacobian);
    for (int i = 0; i < m->equations.rows; i++)
        axpy(m->ld, a * s->residual[i], s->jacobian + (size_t)i * m->ld, out);
}

/* out = S x, plus T's column for `parameter` unless that is negative. */
static void curvature(Solver *s, const double *mu, const double *x, int parameter, double *out)
{
    const Model *m = s->model;
    double speed = length(m, x);
    if (parameter >= 0)
        speed += m->stretch[parameter] / (m->logarithmic[parameter] ? fabs(mu[parameter]) : 1);
    clear(out, m->ld);
    for (int sign = -1; sign <= 1 && speed > 0; sign += 2) {
        const double h = sign * 1e-6 / speed;
        copy(s->trial, s->c, m->ld);
        axpy(m->ld, h, x, s->trial);
        if (parameter >= 0) {
            copy(s->point, mu, m->parameters);
            s->point[parameter] += h;
            set_parameters(&s->equations, s->point);
        }
        add_stationarity(s, s->trial, 0.5 / h, out);
    }
    if (parameter >= 0) set_parameters(&s->equations, mu);
}

/* Leaves dc/dmu_parameter in s->step. The QR must be that of the solution. */
static void coefficient_derivative(Solver *s, const double *mu, int parameter)
{
    const Model *m = s->model;
    const int ld = m->ld;
    double *x = s->step, *defect = s->work[0], *direction = s->work[1];
    double *normal = s->work[2], *z = s->work[3]; /* normal = J^T J direction */
    set_state(&s->equations, s->c);
    differentiate(&s->equations, s->c, parameter, s->remainder);
    least_squares(&s->qr, s->remainder, x);

    /* Conjugate gradients, preconditioned by J^T J, add the effect of S and T. */
    curvature(s, mu, x, parameter, defect);
    clear(direction, ld);
    clear(normal, ld);
    double before = INFINITY;
    for (int iteration = 0; iteration < 2 * m->size; iteration++) {
        copy(z, defect, ld);
        solve_normal(&s->qr, z);
        /* Not a number where the difference left the form's domain: then S and T are dropped. */
        if (!(length(m, z) > 1e-10 * length(m, x))) break;
        const double now = dot(ld, defect, z);
        for (int k = 0; k < m->size; k++) {
            direction[k] = now / before * direction[k] - z[k];
            normal[k] = now / before * normal[k] - defect[k];
        }
        curvature(s, mu, direction, -1, z);
        axpy(ld, 1, normal, z);
        const double alpha = now / dot(ld, direction, z);
        axpy(ld, alpha, direction, x);
        axpy(ld, alpha, z, defect);
        before = now;
    }
}

/* Fills outputs x parameters, then size x parameters. The functionals' state must be s->c. */
static void gradients(Solver *s, const double *mu, double *out)
{
    const Model *m = s->model;
    const int p = m->parameters;
    evaluate(&s->equations, s->c, s->residual);
    refactorise(s);
    for (int k = 0; k < p; k++) {
        coefficient_derivative(s, mu, k);
        for (int j = 0; j < m->size; j++) out[(m->outputs + j) * p + k] = s->step[j];
        if (!m->outputs) continue;
        differentiate(&s->functionals, s->c, k, s->values);
        linearise(&s->functionals, s->jacobian);
        add_product(m->functionals.rows, m->ld, s->jacobian, s->step, s->values);
        for (int j = 0; j < m->outputs; j++) out[j * p + k] = s->values[j];
    }
}

#endif
