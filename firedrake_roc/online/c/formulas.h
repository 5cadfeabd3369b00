/* The arithmetic that gives a function's results from its parameters and from the rows of
 * Model.functionals. formulas.py describes the nodes, and reads the names of their kinds here. */
#ifndef ROC_FORMULAS_H
#define ROC_FORMULAS_H

#include "gradient.h"
#include "tape.h"

/* The leaves come first. Each of the rest has the name of its function in NumPy or SciPy. */
enum {
    NODE_number, NODE_parameter, NODE_steps, NODE_largest_row,
    NODE_add, NODE_subtract, NODE_multiply, NODE_divide, NODE_power, NODE_maximum, NODE_minimum,
    NODE_arctan2, NODE_absolute, NODE_sign, NODE_sqrt, NODE_exp, NODE_log, NODE_erf,
    NODE_erfc, NODE_log1p, NODE_sin, NODE_cos, NODE_tan, NODE_sinh, NODE_cosh, NODE_tanh,
    NODE_arcsin, NODE_arccos, NODE_arctan
};

static inline int is_leaf(const Node *node)
{
    return node->kind <= NODE_largest_row;
}

/* A reduced square of a norm can be negative by round-off. Its roots are then zero. */
static NodeValue power_of(double a, double b)
{
    if (a <= 0 && b > 0 && b != floor(b)) return (NodeValue){0, 0, 0, 0};
    const double value = pow(a, b);
    return (NodeValue){value, b ? b * pow(a, b - 1) : 0, a > 0 ? value * log(a) : 0, 0};
}

static NodeValue function_of(int kind, double a, double b)
{
#define RESULT(name, value, by_a, by_b) case NODE_##name: return (NodeValue){value, by_a, by_b, 0}
    switch (kind) {
        RESULT(add, a + b, 1, 1);
        RESULT(subtract, a - b, 1, -1);
        RESULT(multiply, a * b, b, a);
        RESULT(divide, a / b, 1 / b, -a / b / b);
        RESULT(maximum, a >= b || isnan(a) ? a : b, a >= b, a < b);
        RESULT(minimum, a <= b || isnan(a) ? a : b, a <= b, a > b);
        RESULT(arctan2, atan2(a, b), b / (a * a + b * b), -a / (a * a + b * b));
        RESULT(absolute, fabs(a), (a > 0) - (a < 0), 0);
        RESULT(sign, (a > 0) - (a < 0), 0, 0);
        RESULT(sqrt, a <= 0 ? 0 : sqrt(a), a <= 0 ? 0 : 0.5 / sqrt(a), 0);
        RESULT(exp, exp(a), exp(a), 0);
        RESULT(log, log(a), 1 / a, 0);
        RESULT(erf, erf(a), exp(-a * a) / sqrt(atan(1)), 0);
        RESULT(erfc, erfc(a), -exp(-a * a) / sqrt(atan(1)), 0);
        RESULT(log1p, log1p(a), 1 / (1 + a), 0);
        RESULT(sin, sin(a), cos(a), 0);
        RESULT(cos, cos(a), -sin(a), 0);
        RESULT(tan, tan(a), 1 + tan(a) * tan(a), 0);
        RESULT(sinh, sinh(a), cosh(a), 0);
        RESULT(cosh, cosh(a), sinh(a), 0);
        RESULT(tanh, tanh(a), 1 - tanh(a) * tanh(a), 0);
        RESULT(arcsin, asin(a), 1 / sqrt(1 - a * a), 0);
        RESULT(arccos, acos(a), -1 / sqrt(1 - a * a), 0);
        RESULT(arctan, atan(a), 1 / (1 + a * a), 0);
    }
#undef RESULT
    return power_of(a, b);
}

/* The nodes of one step. The last segment serves all later steps. */
typedef struct {
    int first, end;
    const int *results; /* the node of each output */
} Segment;

static Segment segment_at(const Model *m, double step)
{
    const int k = step < m->segments ? (int)step : m->segments - 1;
    const int *results = m->result_node + (m->hidden_steps ? 0 : (size_t)k * m->outputs);
    return (Segment){m->segment_start[k], m->segment_start[k + 1], results};
}

/* A term of the chain rule. What does not change adds nothing, even at an infinite slope. */
static inline double chained(double slope, double change)
{
    return change == 0 ? 0 : slope * change;
}

static ROC_COLD void node_slopes(Run *r, Segment segment)
{
    const Model *m = &r->model;
    for (int k = 0; k < m->parameters; k++) {
        double *slopes = r->node_slopes + (size_t)k * m->nodes;
        aim(r, k);
        partial(r, &r->functionals, k, NULL, r->values);
        for (int i = segment.first; i < segment.end; i++) {
            const Node *node = m->node + i;
            const NodeValue *at = r->node_values + i;
            if (node->kind == NODE_largest_row) slopes[i] = r->values[at->row];
            else if (is_leaf(node)) slopes[i] = node->kind == NODE_parameter && node->a == k;
            else slopes[i] = chained(at->by_a, slopes[node->a]) + chained(at->by_b, slopes[node->b]);
        }
    }
}

/* Evaluates a step's nodes at its end, with their slopes if the run has those. */
static void run_formulas(Run *r, double step)
{
    const Model *m = &r->model;
    const Segment segment = segment_at(m, step);
    if (segment.first == segment.end) return;
    prepare(&r->functionals, 0);
    const double *rows = r->functionals.offset;
    for (int i = segment.first; i < segment.end; i++) {
        const Node *node = m->node + i;
        NodeValue *all = r->node_values, *at = all + i;
        if (node->kind == NODE_number) at->value = m->numbers[node->a];
        else if (node->kind == NODE_parameter) at->value = r->at.symbols[node->a];
        else if (node->kind == NODE_steps) at->value = r->so_far.step;
        else if (node->kind == NODE_largest_row) {
            at->row = node->a;
            for (int row = node->a + 1; row < node->b; row++)
                if (rows[row] > rows[at->row]) at->row = row;
            at->value = rows[at->row];
        } else *at = function_of(node->kind, all[node->a].value, all[node->b].value);
    }
    if (r->gradients) node_slopes(r, segment);
}

/* Ends a hidden step, and returns whether it is the last. A run that a guard ends early has the
 * nodes of its limit then. */
static int ends_hidden_step(Run *r)
{
    const Model *m = &r->model;
    const int is_early = r->so_far.step < m->hidden_steps;
    if (m->nodes) run_formulas(r, r->so_far.step);
    if (m->nodes && is_early && r->so_far.has_ended) run_formulas(r, m->hidden_steps);
    return !is_early || r->so_far.has_ended;
}

/* Whether a run has been long enough for an entry of a list that grows with it. */
static inline int has_result(const Run *r, int output)
{
    return r->so_far.step >= r->model.result_steps[output];
}

/* Fills the outputs, and if the run has gradients, outputs x parameters of those. */
static void write_results(Run *r, double *outputs, double *gradients)
{
    const Model *m = &r->model;
    if (!m->hidden_steps) run_formulas(r, r->so_far.step);
    const int *results = segment_at(m, r->so_far.step).results, p = m->parameters;
    for (int j = 0; j < m->outputs; j++) {
        const int is_there = has_result(r, j);
        outputs[j] = is_there ? r->node_values[results[j]].value : NAN;
        for (int k = 0; r->gradients && k < p; k++)
            gradients[(size_t)j * p + k] =
                is_there ? r->node_slopes[(size_t)k * m->nodes + results[j]] : NAN;
    }
}

/* Hands weights on the outputs, if this step has any, and those that later steps have left on its
 * nodes, on to the parameters and to the functionals' rows in Sweep.weights. */
static void reverse_formulas(Sweep *w, double step, const double *weights)
{
    Run *r = w->run;
    const Model *m = &r->model;
    const Segment segment = segment_at(m, step);
    if (!m->hidden_steps) run_formulas(r, r->so_far.step);
    for (int j = 0; weights && j < m->outputs; j++)
        if (has_result(r, j)) w->node_bars[segment.results[j]] += weights[j];
    for (int i = segment.end; i-- > segment.first;) {
        const Node *node = m->node + i;
        const NodeValue *at = r->node_values + i;
        const double bar = w->node_bars[i];
        w->node_bars[i] = 0;
        if (node->kind == NODE_parameter) w->bar.symbols[node->a] += bar;
        else if (node->kind == NODE_largest_row) w->weights[at->row] += bar;
        else if (!is_leaf(node)) {
            w->node_bars[node->a] += chained(at->by_a, bar);
            w->node_bars[node->b] += chained(at->by_b, bar);
        }
    }
}

#endif
