/* Loops over contiguous doubles, written so that compilers vectorise them. */
#ifndef FBTN_VECTORS_H
#define FBTN_VECTORS_H

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Builds a function twice, with all that it calls but other such functions, and picks the AVX2 version at load time where the CPU has it. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 12
#define WIDE __attribute__((target_clones("arch=x86-64-v3", "default"), flatten, noinline))
#else
#define WIDE
#endif

/* Promises that no turn of the next loop writes what another reads. */
#if defined(__GNUC__) && !defined(__clang__)
#define INDEPENDENT _Pragma("GCC ivdep")
#else
#define INDEPENDENT
#endif

typedef ptrdiff_t index_t;

/* Σ a * weights * b, where NULL weights are ones. */
static double weighted_dot(index_t n, const double *a, const double *weights, const double *b) {
    double lanes[16] = {0}, four[4], sum = 0;
    index_t i = 0;
    for (; i + 16 <= n; i += 16)
        for (int k = 0; k < 16; k++) lanes[k] += a[i + k] * (weights ? weights[i + k] * b[i + k] : b[i + k]);
    for (int k = 0; k < 4; k++) four[k] = (lanes[k] + lanes[k + 4]) + (lanes[k + 8] + lanes[k + 12]);
    for (; i + 4 <= n; i += 4)
        for (int k = 0; k < 4; k++) four[k] += a[i + k] * (weights ? weights[i + k] * b[i + k] : b[i + k]);
    for (; i < n; i++) sum += a[i] * (weights ? weights[i] * b[i] : b[i]);
    return sum + (four[0] + four[2]) + (four[1] + four[3]);
}

static double dot(index_t n, const double *a, const double *b) { return weighted_dot(n, a, NULL, b); }

/* The products of `a` with four vectors, which reads it a quarter as often. */
static void four_dots(index_t n, const double *a, const double *const *rows, double *sums) {
    index_t i = 0;
    for (int j = 0; j < 4; j++) sums[j] = 0;
#if defined(__GNUC__) /* compilers do not find this form by themselves */
    typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
    Four even[4] = {{0}}, odd[4] = {{0}};
    for (; i + 8 <= n; i += 8)
        for (int j = 0; j < 4; j++) {
            even[j] += *(const Four *)(a + i) * *(const Four *)(rows[j] + i);
            odd[j] += *(const Four *)(a + i + 4) * *(const Four *)(rows[j] + i + 4);
        }
    for (; i + 4 <= n; i += 4)
        for (int j = 0; j < 4; j++) even[j] += *(const Four *)(a + i) * *(const Four *)(rows[j] + i);
    const Four p = even[0] + odd[0], q = even[1] + odd[1], r = even[2] + odd[2], s = even[3] + odd[3];
    const Four u = (Four){p[0], p[1], r[0], r[1]} + (Four){p[2], p[3], r[2], r[3]};
    const Four v = (Four){q[0], q[1], s[0], s[1]} + (Four){q[2], q[3], s[2], s[3]};
    *(Four *)sums = (Four){u[0], v[0], u[2], v[2]} + (Four){u[1], v[1], u[3], v[3]};
#endif
    for (; i < n; i++)
        for (int j = 0; j < 4; j++) sums[j] += a[i] * rows[j][i];
}

/* Unlike fmax and fmin, these are one instruction. */
static double greater(double a, double b) { return a > b ? a : b; }

static double lesser(double a, double b) { return a < b ? a : b; }

/* Without their signs, doubles are ordered as their bits are, and NaN comes last. */
static int64_t larger_bits(int64_t most, double value) {
    int64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return (bits &= INT64_MAX) > most ? bits : most;
}

static double from_bits(int64_t bits) {
    double value;
    return memcpy(&value, &bits, sizeof value), value;
}

WIDE static double largest_magnitude(index_t n, const double *a) {
    int64_t most = 0;
    for (index_t i = 0; i < n; i++) most = larger_bits(most, a[i]);
    return from_bits(most);
}

static double least_of(index_t n, const double *a) {
    double p = INFINITY, q = INFINITY, r = INFINITY, s = INFINITY;
    index_t i = 0;
    for (; i + 4 <= n; i += 4) p = lesser(a[i], p), q = lesser(a[i + 1], q), r = lesser(a[i + 2], r), s = lesser(a[i + 3], s);
    for (; i < n; i++) p = lesser(a[i], p);
    return lesser(lesser(p, q), lesser(r, s));
}

/* Four sums, so that no addition waits for the one before. */
static double sparse_dot(index_t n, const double *a, const int32_t *rows, const double *b) {
    double p = 0, q = 0, r = 0, s = 0;
    index_t i = 0;
    for (; i + 4 <= n; i += 4)
        p += a[i] * b[rows[i]], q += a[i + 1] * b[rows[i + 1]], r += a[i + 2] * b[rows[i + 2]], s += a[i + 3] * b[rows[i + 3]];
    for (; i < n; i++) p += a[i] * b[rows[i]];
    return (p + q) + (r + s);
}

static void add_weighted_row(index_t n, double *__restrict to, double factor, const double *row, const double *weights) {
    for (index_t i = 0; i < n; i++) to[i] += factor * row[i] * weights[i];
}

static void add_row(index_t n, double *__restrict to, double factor, const double *row) {
    for (index_t i = 0; i < n; i++) to[i] += factor * row[i];
}

/* Four rows at once: `to` is loaded and stored a quarter as often. */
static void add_four_rows(index_t n, double *__restrict to, const double *factors, const double **rows) {
    const double *a = rows[0], *b = rows[1], *c = rows[2], *d = rows[3];
    const double p = factors[0], q = factors[1], r = factors[2], s = factors[3];
    for (index_t i = 0; i < n; i++) to[i] += p * a[i] + q * b[i] + r * c[i] + s * d[i];
}

static void rotate_rows(index_t n, double *__restrict a, double *__restrict b, double cosine, double sine) {
    for (index_t i = 0; i < n; i++) {
        const double first = a[i], second = b[i];
        a[i] = cosine * first + sine * second;
        b[i] = cosine * second - sine * first;
    }
}

#endif
