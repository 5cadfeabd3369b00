/* Small dense linear algebra. Matrices are row-major, with zero padding: the row count is a
 * multiple of 4 and the row length `ld` a multiple of 8, so no loop has a remainder. */
#ifndef ROC_DENSE_H
#define ROC_DENSE_H

#include <stddef.h>
#include <string.h>

typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(pointer) (*(quad *)(pointer))
#define TOTAL(q) (((q)[0] + (q)[2]) + ((q)[1] + (q)[3]))
/* For code outside the inner loops: inlining and vectorising it only slows the compiler. With the
 * attribute `cold`, gcc would optimise the inner loops for size too. */
#ifdef __clang__
#define ROC_COLD __attribute__((noinline))
#else
#define ROC_COLD __attribute__((noinline, optimize("Os")))
#endif

static inline int round_up(int count, int multiple)
{
    return (count + multiple - 1) / multiple * multiple;
}

static inline void clear(double *x, size_t count)
{
    memset(x, 0, count * sizeof *x);
}

static inline void copy(double *to, const double *from, size_t count)
{
    memcpy(to, from, count * sizeof *to);
}

/* Row k of a table that may be a null pointer, to which C allows not even 0 to be added. */
static inline const double *row_of(const double *table, size_t k, size_t length)
{
    return table ? table + k * length : NULL;
}

static inline double dot(int count, const double *x, const double *y)
{
    quad even = {0}, odd = {0};
    int i = 0;
    for (; i + 8 <= count; i += 8) {
        even += QUAD(x + i) * QUAD(y + i);
        odd += QUAD(x + i + 4) * QUAD(y + i + 4);
    }
    if (i < count) even += QUAD(x + i) * QUAD(y + i);
    even += odd;
    return TOTAL(even);
}

/* y += a x */
static inline void axpy(int count, double a, const double *x, double *y)
{
    for (int i = 0; i < count; i += 4) QUAD(y + i) += a * QUAD(x + i);
}

/* y += A x, for the first `width` columns of A */
static void add_leading(int rows, int width, int ld, const double *A, const double *x, double *y)
{
    for (int i = 0; i < rows; i += 4, A += 4 * ld) {
        quad a = {0}, b = {0}, c = {0}, d = {0};
        for (int j = 0; j < width; j += 4) {
            const quad v = QUAD(x + j);
            a += v * QUAD(A + j);
            b += v * QUAD(A + ld + j);
            c += v * QUAD(A + 2 * ld + j);
            d += v * QUAD(A + 3 * ld + j);
        }
        const quad ab = (quad){a[0], b[0], a[2], b[2]} + (quad){a[1], b[1], a[3], b[3]};
        const quad cd = (quad){c[0], d[0], c[2], d[2]} + (quad){c[1], d[1], c[3], d[3]};
        QUAD(y + i) += (quad){ab[0], ab[1], cd[0], cd[1]} + (quad){ab[2], ab[3], cd[2], cd[3]};
    }
}

/* y += A x */
static inline void add_product(int rows, int ld, const double *A, const double *x, double *y)
{
    add_leading(rows, ld, ld, A, x, y);
}

/* y = A^T x */
static void transposed_product(int rows, int ld, const double *A, const double *x, double *y)
{
    for (int j = 0; j < ld; j += 8) {
        quad sums[4][2] = {{{0}}};
        const double *a = A + j;
        for (int i = 0; i < rows; i += 4)
            for (int k = 0; k < 4; k++, a += ld)
                for (int w = 0; w < 2; w++) sums[k][w] += x[i + k] * QUAD(a + 4 * w);
        for (int w = 0; w < 2; w++)
            QUAD(y + j + 4 * w) = (sums[0][w] + sums[1][w]) + (sums[2][w] + sums[3][w]);
    }
}

/* y = A^T x, where A is stored in strips of 8 columns, so that a large one streams from memory. */
static inline void striped_product(int rows, int width, const double *A, const double *x, double *y)
{
    for (int j = 0; j < width; j += 8) transposed_product(rows, 8, A + (size_t)j * rows, x, y + j);
}

/* C += A^T B, where A has `inner` rows and is stored in strips, and C has `rows` rows. */
static void add_transposed(int inner, int rows, int ld, const double *A, const double *B, double *C)
{
    /* So many rows of both stay in the fastest cache. */
    for (int first = 0; first < inner; first += 32)
        for (int i = 0, count = inner - first < 32 ? inner - first : 32; i < rows; i += 4)
            for (int j = 0; j < ld; j += 8) {
                quad sums[4][2];
                const double *a = A + (size_t)(i - i % 8) * inner + 8 * first + i % 8;
                const double *b = B + (size_t)first * ld + j;
                for (int k = 0; k < 4; k++)
                    for (int w = 0; w < 2; w++) sums[k][w] = QUAD(C + (i + k) * ld + j + 4 * w);
                for (int r = 0; r < count; r++, a += 8, b += ld)
                    for (int k = 0; k < 4; k++)
                        for (int w = 0; w < 2; w++) sums[k][w] += a[k] * QUAD(b + 4 * w);
                for (int k = 0; k < 4; k++)
                    for (int w = 0; w < 2; w++) QUAD(C + (i + k) * ld + j + 4 * w) = sums[k][w];
            }
}

/* Inverts a square matrix in place, by Gauss-Jordan elimination. `order` is room for its pivots.
 * A singular one gives NaN or infinity. */
static void invert_square(int size, int ld, double *A, double *order)
{
    for (int k = 0; k < size; k++) {
        int best = k;
        for (int i = k + 1; i < size; i++)
            if (__builtin_fabs(A[i * ld + k]) > __builtin_fabs(A[best * ld + k])) best = i;
        double *row = A + k * ld, *other = A + best * ld;
        const double scale = 1 / other[k];
        other[k] = 1, order[k] = best;
        for (int j = 0; j < ld; j += 4) {
            const quad pivot = scale * QUAD(other + j);
            QUAD(other + j) = QUAD(row + j), QUAD(row + j) = pivot;
        }
        for (int i = 0; i < size; i++) {
            if (i == k) continue;
            const double factor = A[i * ld + k];
            axpy(ld, -factor, row, A + i * ld);
            A[i * ld + k] = -factor * scale;
        }
    }
    for (int k = size; k--;)
        for (int i = 0, j = order[k]; i < size && j != k; i++) {
            const double entry = A[i * ld + k];
            A[i * ld + k] = A[i * ld + j], A[i * ld + j] = entry;
        }
}

#endif
