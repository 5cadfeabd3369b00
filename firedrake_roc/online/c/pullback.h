/* A system in reverse: from weights on its rows to the derivatives of their weighted sum. */
#ifndef ROC_PULLBACK_H
#define ROC_PULLBACK_H

#include "system.h"

/* The same for one term on `count` entities. It adds to the last two arrays. */
typedef void (*Pullback)(int count, const double *weights, const double *state, const double *fixed,
                         const double *symbols, double *bar_state, double *bar_symbols);

/* The derivatives of a number with respect to all that a Context holds. */
typedef struct {
    const Pullback *pullbacks; /* one for each term */
    double *symbols, *theta, *state;
    double *dofs; /* room for those of what a system's blocks read */
    int lacking;  /* whether a term was met that has no pullback */
} Bars;

static void call_pullback(Bars *bar, const Context *at, int term, int count, const double *weights,
                         const double *fixed)
{
    const Pullback pullback = bar->pullbacks[term];
    if (pullback)
        pullback(count, weights, at->inputs, fixed, at->symbols, at->behind, bar->symbols);
    else bar->lacking = 1;
}

static void pull_back_block(const Evaluator *e, const Block *b, const double *weights, Bars *bar)
{
    const Context *at = e->at;
    const int most = b->outputs > b->inputs ? b->outputs : b->inputs;
    const int run = at->model->scratch / most / 4 * 4;
    for (int first = 0, pair = 0; first < b->entities; first += run) {
        const int count = b->entities - first < run ? b->entities - first : run;
        const int *dofs = b->dofs + (size_t)first * b->inputs;
        gather_inputs(count * b->inputs, e->dofs, dofs, at->inputs);
        clear(at->result, (size_t)round_up(count, 4) * b->outputs);
        clear(at->behind, (size_t)count * b->inputs);
        int has_weight = 0;
        for (; pair < b->pairs && b->source[pair] < (first + count) * b->outputs; pair++) {
            const double weight = b->weight[pair] * weights[b->target[pair]];
            at->result[b->source[pair] - first * b->outputs] += weight;
            has_weight |= weight != 0;
        }
        if (!has_weight) continue; /* an output that is not asked for may have no derivative */
        const double *fixed = b->fixed + (size_t)first * b->fixed_size;
        call_pullback(bar, at, b->term, count, at->result, fixed);
        for (int i = 0; i < count * b->inputs; i++) bar->dofs[dofs[i]] += at->behind[i];
    }
}

static void pull_back_blocks(const Evaluator *e, const double *weights, Bars *bar)
{
    const System *s = e->system;
    const int ld = e->at->model->ld, tests = round_up(s->rows, 8);
    if (s->shares) {
        clear(e->work, tests);
        copy(e->work, weights, s->rows);
        clear(e->shares, s->shares);
        for (int j = 0; j < tests; j += 8)
            add_product(s->shares, 8, s->tests + (size_t)j * s->shares, e->work + j, e->shares);
    }
    clear(bar->dofs, s->all_dofs);
    Reader from = s->blocks;
    for (int i = 0; i < s->num_blocks; i++) {
        const Block b = read_block(&from);
        pull_back_block(e, &b, s->shares ? e->shares : weights, bar);
    }
    const double *basis = s->known_basis, *dofs = bar->dofs + s->num_dofs;
    for (const Panel *p = s->read; p < s->read + s->num_reads; dofs += p++->dofs) {
        transposed_product(p->dofs, ld, basis, dofs, e->work);
        axpy(ld, 1, e->work, bar->state + p->of.slot * ld);
        basis += (size_t)p->dofs * ld;
    }
}

static void pull_back_tensors(const Evaluator *e, const double *c, const double *weights, Bars *bar)
{
    const System *s = e->system;
    const int slot_ld = e->at->model->ld;
    const double *T = s->tensors;
    for (const Tensor *t = s->tensor; t < s->tensor + s->num_tensors; t++) {
        const int height = t->x.length, ld = t->y.length;
        const double *x = seen_through(e, t->x, c), *y = seen_through(e, t->y, c);
        for (int i = 0; i < s->rows && (t->theta || t->x.slot != UNKNOWN); i++) {
            const double *slice = T + (size_t)i * height * ld;
            const double a = e->at->theta[t->theta] * weights[i];
            clear(e->work, height);
            add_product(height, ld, slice, y, e->work);
            bar->theta[t->theta] += weights[i] * dot(height, e->work, x);
            if (t->x.slot != UNKNOWN) axpy(height, a, e->work, bar->state + t->x.slot * slot_ld);
            if (t->y.slot == UNKNOWN) continue;
            transposed_product(height, ld, slice, x, e->work);
            axpy(ld, a, e->work, bar->state + t->y.slot * slot_ld);
        }
        T += (size_t)s->rows * height * ld;
    }
}

/* Adds the derivatives of weights . rows, at the fixed unknown c. What the blocks read must be
 * set. Theta 0 is the number 1, whose derivative nobody reads. */
static void pull_back(const Evaluator *e, const double *c, const double *weights, Bars *bar)
{
    const System *s = e->system;
    const int ld = e->at->model->ld;
    for (int k = 0; k < s->num_vectors; k++)
        bar->theta[s->vector_theta[k]] += dot(s->rows, weights, s->vectors + (size_t)k * s->rows);
    for (int k = 0; k < s->num_matrices; k++) {
        if (!s->matrix_theta[k]) continue;
        const double *A = s->matrices + (size_t)k * s->rows * s->ld;
        transposed_product(s->rows, s->ld, A, weights, e->work);
        bar->theta[s->matrix_theta[k]] += dot(s->ld, e->work, c);
    }
    for (int k = 0; k < s->num_couplings; k++) {
        const int theta = s->coupling[2 * k], slot = s->coupling[2 * k + 1];
        transposed_product(s->rows, ld, s->couplings + (size_t)k * s->rows * ld, weights, e->work);
        bar->theta[theta] += dot(ld, e->work, e->at->state + slot * ld);
        axpy(ld, e->at->theta[theta], e->work, bar->state + slot * ld);
    }
    pull_back_tensors(e, c, weights, bar);
    if (s->num_blocks) pull_back_blocks(e, weights, bar);
}

#endif
