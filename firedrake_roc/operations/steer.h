/* End a block of a steered program, and choose the next. passes.h goes there. */
#ifndef ROC_OPERATION_STEER_H
#define ROC_OPERATION_STEER_H

#include "gradient.h"
#include "tape.h"

/* A state has settled if it changes by this share: a little more than Newton's method leaves. */
#define ROC_SETTLED 1e-8
/* A test is one of convergence if its sides have fallen to this share of their largest size. */
#define ROC_FALLEN 1e-2
/* Sides that agree to this share do so by design, as after a last step that is cut to fit. */
#define ROC_CUT 1e-8

/* A way is twice the next block, plus 1 if a step ends first. Or it is one of these. */
enum { UNKNOWN_WAY = -1, LAST_WAY = -2, WAY_TO_UNKNOWN = -3 };
/* A guard is true if its first clock is to the second in one of some relations. */
enum { IS_LESS = 1, IS_EQUAL = 2, IS_GREATER = 4 };

typedef struct {
    /* Packed as steer: */
    int block;
    int guard, clock, relations; /* its number, or -1 if there is none, and what it compares */
    int leaving;                 /* the outcome that leaves a loop, or -1 */
    int is_exact;                /* whether no field bears on it */
    int steps, ways;             /* for each outcome, a way for so many steps; the last holds on */
} SteerArguments;

/* What a run remembers of a guard. `gap` is infinite unless its loop is under way. */
typedef struct {
    double *size, *gap, *state; /* the largest of its sides; the others as at its last visit */
} Memory;

static Memory memory_of(const Run *r, int guard)
{
    double *first = r->guards + (size_t)guard * (2 + r->model.slots * r->model.ld);
    return (Memory){first, first + 1, first + 2};
}

/* Returns the relative change of the watched slots since a guard's last visit, and remembers them.
 * The others are scratch, such as the norm that the guard tests. */
static double change_since(const Run *r, Memory last)
{
    const Model *m = &r->model;
    double change = 0, size = 0;
    for (int k = 0; k < m->slots; k++)
        for (int j = k * m->ld; j < (k + 1) * m->ld && m->watched[k]; j++) {
            const double now = r->at.state[j], difference = now - last.state[j];
            change += difference * difference, size += now * now;
            last.state[j] = now;
        }
    return change ? sqrt(change / size) : 0;
}

/* Whether a run leaves a loop, whose test `says` so or not. It also does if it would go on for ever:
 * its iterates have settled, and its test of convergence comes no nearer. A loop that waits for
 * something else may be at rest for a while. */
static int leaves(Run *r, Memory last, int says, double gap, double size)
{
    const double change = change_since(r, last), before = *last.gap;
    const int is_stalled = gap >= before && size <= ROC_FALLEN * *last.size;
    const int is_leaving = says || (is_stalled && change <= ROC_SETTLED);
    *last.gap = is_leaving ? INFINITY : gap;
    if (is_leaving && isfinite(before) && change > r->so_far.last_change) {
        const int is_cut = gap < ROC_CUT * *last.size;
        r->so_far.last_change = change;
        r->so_far.last_nearness = *last.size / (is_cut ? before : fmin(gap, before));
    }
    return is_leaving;
}

/* Returns a guard's outcome, or -1 if a side is no number. */
static int outcome_of(Run *r, const SteerArguments *a)
{
    const double left = r->at.symbols[a->clock], right = r->at.symbols[a->clock + 1];
    const int relation = left < right ? IS_LESS : left > right ? IS_GREATER : IS_EQUAL;
    const int outcome = (relation & a->relations) != 0;
    const double gap = fabs(left - right), size = fmax(fabs(left), fabs(right));
    const Memory last = memory_of(r, a->guard);
    r->last_guard = a->block;
    if (isnan(gap)) return -1;
    if (a->is_exact) return outcome;
    if (isfinite(gap)) *last.size = fmax(*last.size, size);
    if (a->leaving >= 0)
        return leaves(r, last, outcome == a->leaving, gap, size) ? a->leaving : !a->leaving;
    if (*last.size > 0) r->so_far.nearness = fmax(r->so_far.nearness, *last.size / gap);
    return outcome;
}

static int steer_forward(Run *r, const Instruction *instruction)
{
    const Model *m = &r->model;
    const SteerArguments *a = arguments_of(m, instruction);
    const int outcome = a->guard < 0 ? 0 : outcome_of(r, a);
    if (outcome < 0) return 0;
    const int step = r->so_far.step < a->steps ? (int)r->so_far.step : a->steps - 1;
    const int way = m->arguments[a->ways + outcome * a->steps + step];
    r->ends_step = way < 0 || way % 2;
    r->so_far.has_ended = way == LAST_WAY;
    r->so_far.block = way < 0 ? -1 : way / 2;
    r->visits++;
    const int is_too_long = way >= 0 && (r->ends_step ? r->so_far.step == m->last_step
                                                      : r->visits > m->most_visits);
    r->trouble = way == UNKNOWN_WAY ? NEW_WAY : is_too_long ? ENDLESS : 0;
    return !r->trouble;
}

static void steer_reverse(Sweep *w, const Instruction *instruction)
{
    undo(w, instruction);
}

#endif
