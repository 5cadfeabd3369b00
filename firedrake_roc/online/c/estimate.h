/* What the model knows of nearby training parameters, and the error estimate. */
#ifndef ROC_ESTIMATE_H
#define ROC_ESTIMATE_H

#include "run.h"

/* A known error is multiplied by this. The initial state's peaks near its sampled rows. */
#define ROC_START_MARGIN 3
/* A state this far beyond the truth runs' is warned of. Unseen signals often go a little beyond. */
#define ROC_STATE_SLACK 0.5

/* Finds the nearest anchor, a training parameter with a stored solution, and mu's offset. */
static void locate(Run *r, const double *mu)
{
    const Model *m = &r->model;
    const int padded = round_up(m->anchors, 4);
    clear(r->distances, padded);
    for (int k = 0; k < m->parameters; k++) {
        const double x = m->logarithmic[k] ? log(mu[k]) : mu[k];
        const double unit = r->point[k] = (x - m->origin[k]) * m->stretch[k];
        for (int a = 0; a < padded; a += 4) {
            const quad gap = QUAD(m->anchor_points + (size_t)k * padded + a) - unit;
            QUAD(r->distances + a) += gap * gap;
        }
    }
    /* The least distance first, in independent lanes: a branch for each anchor would mispredict. */
    for (int a = m->anchors; a < padded; a++) r->distances[a] = INFINITY;
    double lanes[4] = {INFINITY, INFINITY, INFINITY, INFINITY};
    for (int a = 0; a < padded; a += 4)
        for (int k = 0; k < 4; k++)
            lanes[k] = r->distances[a + k] < lanes[k] ? r->distances[a + k] : lanes[k];
    const double least = fmin(fmin(lanes[0], lanes[1]), fmin(lanes[2], lanes[3]));
    int best = 0;
    while (best + 1 < m->anchors && r->distances[best] > least) best++;
    r->anchor = best;
    /* The anchor's polynomial is trusted only as far as the points that it was fitted to. */
    const double radius = m->anchor_radius[best], distance = sqrt(least);
    const double shrink = distance > radius ? radius / distance : 1;
    for (int k = 0; k < m->parameters; k++)
        r->point[k] = shrink * (r->point[k] - m->anchor_points[(size_t)k * padded + best]);
}

/* c = the first `terms` terms of the anchor's polynomial */
static void guess(Run *r, int terms, double *c)
{
    const Model *m = &r->model;
    const double *fit = m->anchor_fit + (size_t)r->anchor * m->monomials * m->ld;
    copy(c, fit, m->ld);
    r->monomials[0] = 1;
    for (int k = 1; k < terms; k++) {
        r->monomials[k] = r->monomials[m->parent[k]] * r->point[m->axis[k]];
        axpy(m->ld, r->monomials[k], fit + (size_t)k * m->ld, c);
    }
}

/* Adds the sampled rows at an equation's solution to what the estimate rests on. */
static void watch(Run *r, Solver *s, int initial)
{
    const Equation *e = &s->equation;
    const double *rows = e->tested ? s->values : s->residual;
    if (e->tested && e->monitor.rows) {
        prepare(&s->monitor, 1);
        evaluate(&s->monitor, s->c, s->values);
    } else if (!e->tested && s->inverted) evaluate(&s->system, s->c, s->residual);
    double largest = 0, square = 0;
    for (int i = 0; i < (e->tested ? e->monitor.rows : e->system.rows); i++) {
        largest = fabs(rows[i]) > largest ? fabs(rows[i]) : largest;
        square += i < e->unwatched ? 0 : rows[i] * rows[i];
    }
    if (initial)
        r->so_far.known_error = isfinite(square) ? fmax(r->so_far.known_error, largest) : INFINITY;
    else {
        r->so_far.largest = fmax(r->so_far.largest, largest);
        r->so_far.square += square, r->so_far.samples++;
    }
}

/* Makes residuals at different parameters comparable. Without it, a large operator would pass for
 * a large error. The whole sensitivity would hide errors in fields that grow with the operator,
 * as pressure does with viscosity. The initial state's equations come first, and do not count. */
static double residual_scale(const Run *r)
{
    const Model *m = &r->model;
    double product = 1;
    for (int k = m->initial_equations; k < m->equations; k++) product *= r->solvers[k].sensitivity;
    const int count = m->equations - m->initial_equations;
    return count == 1 ? sqrt(product) : pow(product, 0.5 / count);
}

/* The root mean square of the residuals in the present window, over their scale. */
static double window_residual(const Run *r)
{
    const Progress *p = &r->so_far;
    const double scale = residual_scale(r), value = sqrt(p->square / fmax(1, p->samples)) / scale;
    return scale > 0 && value >= 0 ? value : INFINITY;
}

/* With inputs, each pass is a window and the worst counts, so that a short pulse is not diluted.
 * Without, a window is as long as a truth run. Training has seen nothing later, so those add up. */
static double residual_so_far(const Run *r)
{
    const Model *m = &r->model;
    const Progress *p = &r->so_far;
    if (m->inputs) return fmax(p->past, window_residual(r));
    if (p->step <= m->steps) return p->past + window_residual(r);
    return p->past + window_residual(r) * fmod(p->step, m->steps) / m->steps;
}

/* Errors grow with the state, and the model's quality falls with the distance from training. */
static double novelty(const Run *r)
{
    const double growth = 1 + fmax(r->so_far.input_excess, r->so_far.state_excess);
    return growth * growth;
}

static double indicator(const Run *r)
{
    return residual_so_far(r) * novelty(r);
}

/* A weight that outgrows its values in the first steps brings a load that the basis may lack, at
 * rows that may not be watched. With inputs, their ranges tell that instead. */
static void watch_weights(Run *r)
{
    const Model *m = &r->model;
    for (int k = 0; k < m->thetas; k++) {
        const double size = fabs(r->at.theta[k]), reach = r->theta_reach[k];
        if (!(size > reach)) continue;
        if (r->so_far.step <= m->steps) r->theta_reach[k] = size;
        else r->so_far.state_excess = fmax(r->so_far.state_excess, fmin(size / reach - 1, 1e3));
    }
}

/* Closes a window if the pass has ended one, and looks for states that training has not seen. */
static void end_pass(Run *r)
{
    const Model *m = &r->model;
    Progress *p = &r->so_far;
    if (!m->inputs && m->clocks) watch_weights(r);
    if (!m->inputs && p->step < m->steps) return;
    if (m->inputs || (long long)p->step % m->steps == 0) {
        const double now = window_residual(r);
        p->past = m->inputs ? fmax(p->past, now) : p->past + now;
        p->square = p->samples = 0;
    }
    for (int k = 0; k < m->slots && (m->inputs || p->step > m->steps); k++) {
        if (!m->watched[k]) continue;
        for (int j = 0; j < m->size; j++) {
            const double beyond = fabs(r->at.state[k * m->ld + j]) - m->reach[k * m->ld + j];
            r->sum[j] = beyond > 0 ? beyond : 0;
        }
        const double excess = weighted_length(m->size, m->amplitude, r->sum) / m->sizes[k];
        if (excess > p->state_excess) p->state_excess = excess;
    }
}

/* Fills each field's estimate, and returns the largest. There is none if a guard's sides were nearer
 * than their error, since the function may have gone the other way. If that guard ends a loop, the
 * function may have made one pass more or less, so the last pass's change is added. */
static double estimate(const Run *r, double *fields)
{
    const Model *m = &r->model;
    const double sampled = indicator(r), *local = m->anchor_floor + r->anchor * m->fields;
    double largest = 0;
    for (int f = 0; f < m->fields; f++) {
        const double start = ROC_START_MARGIN * r->so_far.known_error;
        const double floor = fmax(fmax(m->floor[f], local[f]) * novelty(r), start);
        largest = fmax(largest, fields[f] = fmax(m->factor[f] * sampled, floor));
    }
    const Progress *p = &r->so_far;
    const double doubt = largest * p->nearness > 1 ? INFINITY
                         : largest * p->last_nearness > 1 ? p->last_change : 0;
    if (!m->heeds_guards || !doubt) return largest;
    for (int f = 0; f < m->fields; f++) fields[f] += doubt;
    return largest + doubt;
}

#endif
