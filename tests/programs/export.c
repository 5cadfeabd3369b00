/* Calls every function of an export that is named "model", on arrays of the sizes that its header
 * states. It reads mu, and prints the last step's first output, and its derivative by the last
 * parameter: once by the forward gradients and once by the adjoint. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "model.h"

#define CHECK(claim) (void)((claim) || (fprintf(stderr, "line %d\n", __LINE__), exit(1), 0))

enum { P = MODEL_NUM_PARAMETERS, K = MODEL_NUM_OUTPUTS, N = MODEL_NUM_COEFFICIENTS };
enum { HEAD = 3 + MODEL_NUM_FIELDS };

static double *arrays[32];
static int num_arrays;

static double *array(size_t count)
{
    return arrays[num_arrays++] = calloc(count, sizeof(double));
}

#ifndef MODEL_STEPS
static void exercise(const double *mu, const double *pair)
{
    double *outputs = array(K), *gradients = array(K * P), *coefficients = array(N), estimate;
    CHECK(!model_solve(mu, NULL, NULL, NULL, NULL));
    CHECK(!model_solve(mu, outputs, gradients, &estimate, coefficients));
    model_output_error_estimates(mu, estimate, array(K));
    const int status = model_solve_batch(2, pair, array(2 * (HEAD + (N + K) * (1 + P))), 1);
    CHECK(status == (MODEL_FAILED | MODEL_NOT_FINITE));
    CHECK(!model_solve_batch(0, NULL, NULL, 0));
    double *weights = array(K), *gradient = array(P);
    weights[0] = 1;
    CHECK(!model_adjoint(mu, coefficients, weights, gradient));
    printf("%.17g %.17g %.17g", outputs[0], gradients[P - 1], gradient[P - 1]);
}
#else
enum { S = MODEL_STEPS, I = MODEL_NUM_INPUTS };

static void exercise(const double *mu, const double *pair)
{
    double *outputs = array((S + 1) * K), *coefficients = array((S + 1) * N), estimate;
    double *inputs = I ? array(S * I) : NULL, *weights = array((S + 1) * K), *gradient = array(P);
    for (int k = 0; k < S * I; k++) inputs[k] = 0.9;
    model_state *state = model_open(mu, NULL), *halfway = model_open(mu, NULL);
    CHECK(state && halfway && (!P || !model_open(pair + P, NULL)));
    for (int step = 0; step <= S; step++) {
        CHECK(!step || !(model_advance(state, inputs) & MODEL_FAILED));
        model_results(state, outputs + step * K, &estimate, coefficients + step * N);
        if (step == S / 2) model_copy(halfway, state);
    }
    model_results(state, NULL, NULL, NULL);
    model_output_error_estimates(mu, estimate, array(K));
    weights[S * K] = 1;
    CHECK(!model_adjoint(mu, halfway, S - S / 2, inputs, coefficients + S / 2 * N,
                         weights + S / 2 * K, NULL, I ? array((S - S / 2) * I) : NULL));
    CHECK(!model_adjoint(mu, NULL, S, inputs, coefficients, weights, gradient, NULL));
    model_close(state);
    model_close(halfway);

    double *gradients = array((S + 1) * K * P);
    const int kept[] = {0, S / 2, S}, expected = I ? MODEL_NO_INPUTS : 0;
    CHECK(model_solve(mu, NULL, gradients, NULL, NULL) == expected);
    const int status = model_solve_batch(2, pair, 3, kept, array(2 * (HEAD + 3 * (N + K))), 0);
    CHECK(status == (I ? MODEL_NO_INPUTS : MODEL_FAILED | MODEL_NOT_FINITE));
    const double *forward = I ? gradient : gradients + S * K * P;
    printf("%.17g %.17g %.17g", outputs[S * K], forward[P - 1], gradient[P - 1]);
}
#endif

int main(void)
{
    double *mu = array(P), *pair = array(2 * P); /* the second of the pair is not a number */
    for (int k = 0; k < P; k++) {
        CHECK(scanf("%lf", mu + k) == 1);
        pair[k] = mu[k], pair[P + k] = NAN;
    }
    exercise(mu, pair);
    while (num_arrays) free(arrays[--num_arrays]);
    return 0;
}
