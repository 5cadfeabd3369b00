/* Find the root of a reduced equation that stands for the script's: where to start, which method
 * to try first, and when to doubt its result. */
#ifndef ROC_ROOTS_H
#define ROC_ROOTS_H

#include "estimate.h"

/* Shares of a time step's change: a prediction that is within the first was borne out, and an
 * equation whose linearisation is within the second has no other root on the way. */
#define ROC_BORNE_OUT 0.1
#define ROC_NEARLY_LINEAR 0.25
/* A steady root is doubtful if its estimate is so many times the usual one, and above this error.
 * True roots are seldom that bad, and false ones are mostly far worse. */
#define ROC_DOUBTFUL_RATIO 10
#define ROC_DOUBTFUL_ERROR 1e-3
/* Further anchors that are tried before a solve fails. Each failure costs so many more descents. */
#define ROC_SPARE_ANCHORS 3

/* Makes the solver's iterate the steady state, and measures it. */
static void adopt(Run *r, Solver *s)
{
    copy(r->at.state, s->c, r->model.ld);
    r->so_far = (Progress){0};
    watch(r, s, 0);
}

/* These two go on from s->c, and return whether they have found a root. */
static int solve_by_secants(Run *r, Solver *s)
{
    const Model *m = &r->model;
    const size_t k = m->anchor_inverse[r->anchor];
    if (!broyden(s, m->inverse + k * s->qr.rows * m->ld, r->history, m->tolerance)) return 0;
    s->sensitivity = m->sensitivity[k];
    adopt(r, s);
    r->so_far.known_error = s->unfinished;
    return 1;
}

static int solve_by_descent(Run *r, Solver *s, int manner, double *fields)
{
    s->factorised = 0;
    const int converged = gauss_newton(s, r->model.tolerance, manner);
    adopt(r, s);
    if (converged) return 1;
    /* A kink or round-off stops the descent. That is no failure if the rest would hardly show. */
    if (!(s->unfinished <= fmax(1e-7, fmin(0.1 * estimate(r, fields), 1e-2)))) return 0;
    r->so_far.known_error = s->unfinished;
    return 1;
}

static int is_doubtful(const Run *r, const Solver *s)
{
    const Model *m = &r->model;
    if (s->equation.linear) return 0;
    const double sampled = indicator(r), *local = m->anchor_floor + r->anchor * m->fields;
    for (int f = 0; f < m->fields; f++) {
        const double usual = fmax(m->floor[f], local[f]);
        if (m->factor[f] * sampled > fmax(ROC_DOUBTFUL_RATIO * usual, ROC_DOUBTFUL_ERROR)) return 1;
    }
    return 0;
}

/* The best of the roots that a steady solve has found so far. */
typedef struct {
    double *c, indicator, sensitivity;
    Progress progress;
    int is_found;
} Candidate;

/* Keeps the present root, unless it is much like the last one or worse. */
static void consider(const Run *r, const Solver *s, Candidate *best)
{
    if (best->is_found && !(indicator(r) < best->indicator / 2)) return;
    copy(best->c, s->c, r->model.ld);
    *best = (Candidate){best->c, indicator(r), s->sensitivity, r->so_far, 1};
}

/* Starts from the next nearest anchors in turn, since a kink may lie between the nearest one and
 * the root. Returns whether one has led to a root that is not doubtful. It spoils r->distances. */
static int search_from_neighbours(Run *r, Solver *s, double *fields)
{
    const Model *m = &r->model;
    int anchor = r->anchor;
    for (int tried = 0; tried < ROC_SPARE_ANCHORS; tried++) {
        r->distances[anchor] = INFINITY;
        for (int a = 0; a < m->anchors; a++) {
            const int shares_basis = m->bases == 1 || m->anchor_basis[a] == m->basis;
            if (shares_basis && r->distances[a] < r->distances[anchor]) anchor = a;
        }
        if (isinf(r->distances[anchor])) break;
        copy(s->c, m->anchor_fit + (size_t)anchor * m->monomials * m->ld, m->ld);
        if (solve_by_descent(r, s, CAUTIOUS, fields) && !is_doubtful(r, s)) return 1;
    }
    return 0;
}

/* Tries the anchor's polynomial and the anchor itself as starts, first with bold steps and then
 * without, until a root is not doubtful. Of doubtful ones it takes the best. */
static int search_for_root(Run *r, Solver *s, int has_doubtful_root, double *fields)
{
    Candidate best = {.c = s->work[1]};
    if (has_doubtful_root) consider(r, s, &best);
    const int starts = r->model.monomials > 1 ? 2 : 1;
    int needs_attempt[2] = {1, 1}; /* a descent that took no bold step would only be repeated */
    int has_cautious_root = 0;
    for (int attempt = 0; attempt < 2 * starts; attempt++) {
        const int start = attempt % starts, manner = attempt < starts ? BOLD : CAUTIOUS;
        if (!needs_attempt[start]) continue;
        guess(r, start ? 1 : r->model.monomials, s->c);
        const int is_root = solve_by_descent(r, s, manner, fields);
        needs_attempt[start] = s->was_bold;
        if (!is_root) continue;
        if (!is_doubtful(r, s)) return 1;
        has_cautious_root |= !s->was_bold;
        consider(r, s, &best);
    }
    if (!best.is_found) return !s->equation.linear && search_from_neighbours(r, s, fields);
    copy(s->c, best.c, r->model.ld);
    copy(r->at.state, best.c, r->model.ld);
    r->so_far = best.progress, s->sensitivity = best.sensitivity;
    /* One that only bold steps find, and that has no digit right, is taken for false. */
    return has_cautious_root || estimate(r, fields) < 1;
}

/* Solves a steady problem from the anchors, or from the state if it is `given`. Training gives
 * states, and checks those results itself. */
static int solve_steady(Run *r, Solver *s, int given, double *fields)
{
    const Model *m = &r->model;
    prepare(&s->system, 1);
    if (given) {
        copy(s->c, r->at.state, m->ld);
        return solve_by_descent(r, s, BOLD, fields);
    }
    if (m->inverses) guess(r, m->monomials, s->c);
    const int is_root = m->inverses && solve_by_secants(r, s);
    return (is_root && !is_doubtful(r, s)) || search_for_root(r, s, is_root, fields);
}

/* Extrapolates from the backward differences of `known` solutions, for as long as those fall. */
static void predict(const Run *r, Solver *s, const double *differences, long long known)
{
    const int orders = r->model.secants ? ORDERS : 2;
    double before = INFINITY;
    copy(s->c, differences, s->qr.ld);
    for (int k = 1; k < orders && k < known; k++) {
        const double *difference = differences + k * r->widest, size = length(s, difference);
        if (!(size < before)) break;
        axpy(s->qr.ld, 1, difference, s->c);
        before = size;
    }
}

static void remember(const Run *r, const Solver *s, double *differences)
{
    for (int j = 0; j < s->qr.ld; j += 4) {
        quad value = QUAD(s->c + j);
        for (int k = 0; k < ORDERS; k++) {
            double *entry = differences + k * r->widest + j;
            const quad old = QUAD(entry);
            QUAD(entry) = value, value -= old;
        }
    }
}

/* Whether an extrapolation may have led past a pole, to another root than the one that the script
 * finds from its last solution. It overwrites the prediction. */
static int may_have_strayed(Solver *s, double *prediction, const double *last, double tolerance)
{
    double *way = s->work[2], *miss = prediction;
    for (int j = 0; j < s->qr.ld; j++) way[j] = s->c[j] - last[j], miss[j] -= s->c[j];
    const double change = length(s, way);
    if (length(s, miss) <= ROC_BORNE_OUT * change + 1e3 * tolerance) return 0;
    evaluate(&s->system, last, s->trial_residual);
    if (s->updated) transposed_product(s->qr.rows, s->qr.ld, s->jacobian, s->trial_residual, miss);
    else least_squares(&s->qr, s->trial_residual, miss);
    axpy(s->qr.ld, -1, way, miss);
    return !(length(s, miss) <= ROC_NEARLY_LINEAR * change);
}

/* Descends from a start, within a loop. No estimate could tell a false root there, so bold steps
 * are a last resort. `unit` is about the size of the solution. */
static int descend_in_loop(Solver *s, const double *start, double tolerance, double unit)
{
    for (int attempt = 0; attempt < 2; attempt++) {
        const int manner = attempt ? BOLD : CAUTIOUS;
        copy(s->c, start, s->qr.ld);
        if (gauss_newton(s, tolerance, manner) || s->unfinished <= 1e-6 * unit) return 1;
        s->factorised = 0;
    }
    return 0;
}

/* Solves in a loop. `turn` counts the solutions of its history, and is 0 in the opening. */
static int solve_step(Run *r, Solver *s, long long turn, double *last)
{
    const Equation *e = &s->equation;
    const int ld = s->qr.ld;
    if (!e->size) return 1;
    prepare(&s->system, !(e->constant && s->factorised));
    if (s->inverted) {
        transposed_product(s->qr.rows, ld, s->jacobian, s->system.offset, s->c);
        s->iterations++;
        return 1;
    }
    clear(s->c, ld);
    if (turn <= 1) gather(r, e, r->at.state, s->c);
    else predict(r, s, last, turn - 1);
    /* Stage derivatives can be far larger than the fields. */
    const double unit = fmax(1, length(s, s->c)), tolerance = unit * r->model.tolerance;
    const int is_quick = r->model.secants && turn && !e->linear;
    double *prediction = s->work[1];
    int converged = 0;
    copy(prediction, s->c, ld);
    if (is_quick && e->tested) {
        converged = s->updated = broyden_onwards(s, tolerance);
        s->factorised = 0;
    }
    converged = converged || descend_in_loop(s, prediction, tolerance, unit);
    if (turn > 1 && (!converged || (is_quick && may_have_strayed(s, prediction, last, tolerance)))) {
        s->factorised = s->updated = 0;
        converged = descend_in_loop(s, last, tolerance, unit);
    }
    remember(r, s, last);
    /* Inverting costs as much as one step for each row. */
    const int pays = turn && r->passes_ahead > s->qr.rows && !r->gradients;
    if (pays && e->constant && !s->system.live) invert(s);
    return converged;
}

#endif
