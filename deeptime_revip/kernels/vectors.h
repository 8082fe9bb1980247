/* Vectors of doubles, with their exponential and logarithm. Arithmetic on a vector acts on each of its lanes. */

#ifndef VECTORS_H
#define VECTORS_H

#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "The kernels need infinities, and sums in the order in which they are written."
#endif

#ifdef _WIN32
#define KERNEL __declspec(dllexport) int64_t
#else
#define KERNEL __attribute__((visibility("default"))) int64_t
#endif

/* A build may set LANES itself. That runs the loops of wide vectors on a processor that has only narrow ones. */
#if defined(LANES)
#elif defined(__AVX512F__)
#define LANES 8
#define INSTRUCTION(name) _mm512_##name##_pd
#elif defined(__AVX2__)
#define LANES 4
#define INSTRUCTION(name) _mm256_##name##_pd
#elif defined(__SSE2__)
#define LANES 2
#define INSTRUCTION(name) _mm_##name##_pd
#else
#define LANES 2
#endif

#ifdef INSTRUCTION
#include <immintrin.h>
#endif

#define INFINITE __builtin_inf()
/* Stands in for infinity where that would give NaN. */
#define HUGE_NUMBER 1e300
/* Exponents below this count as this, which keeps products of exponentials clear of the slow subnormal range. */
#define FLOOR (-200.0)

typedef double vector __attribute__((vector_size(8 * LANES)));
/* The bits of a vector. A comparison gives all ones in the lanes where it holds. */
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

static inline vector load(const double *from)
{
    vector value;
    memcpy(&value, from, sizeof value);
    return value;
}

static inline void store(double *to, vector value)
{
    memcpy(to, &value, sizeof value);
}

static inline vector splat(double value)
{
    return value - (vector){0};
}

/* At the end of an array: only the first `count` lanes, with `filler` in the others. */
static inline vector load_up_to(const double *from, int64_t count, double filler)
{
    if (count >= LANES)
        return load(from);
    vector value = splat(filler);
    for (int lane = 0; lane < count; lane++)
        value[lane] = from[lane];
    return value;
}

static inline void store_up_to(double *to, int64_t count, vector value)
{
    if (count >= LANES)
        store(to, value);
    else
        for (int lane = 0; lane < count; lane++)
            to[lane] = value[lane];
}

/* One entry from each lane's own array. */
static inline vector gather(const double *const arrays[LANES], int64_t index)
{
    vector value = splat(0.0);
    for (int lane = 0; lane < LANES; lane++)
        value[lane] = arrays[lane][index];
    return value;
}

static inline vector choose(bits condition, vector if_true, vector if_false)
{
    return (vector)((condition & (bits)if_true) | (~condition & (bits)if_false));
}

/* Where either argument is NaN, these two return the second. */
#ifdef INSTRUCTION
static inline vector larger(vector a, vector b) { return INSTRUCTION(max)(a, b); }
static inline vector smaller(vector a, vector b) { return INSTRUCTION(min)(a, b); }
#else
static inline vector larger(vector a, vector b) { return choose((bits)(a > b), a, b); }
static inline vector smaller(vector a, vector b) { return choose((bits)(a < b), a, b); }
#endif

static inline int in_all_lanes(bits condition)
{
    uint64_t all = condition[0];
    for (int lane = 1; lane < LANES; lane++)
        all &= condition[lane];
    return all != 0;
}

static inline double sum_of_lanes(vector value)
{
    /* In pairs, which is one shuffle for each halving. */
    typedef double pair __attribute__((vector_size(16)));
    pair total = {value[0], value[1]};
    for (int lane = 2; lane < LANES; lane += 2)
        total += (pair){value[lane], value[lane + 1]};
    return total[0] + total[1];
}

static inline double dot_product(const double *first, const double *second, int64_t count)
{
    /* Four sums, so that no addition has to wait for the one before. */
    vector sums[4] = {0};
    int64_t k = 0;
    for (; k + 4 * LANES <= count; k += 4 * LANES)
        for (int i = 0; i < 4; i++)
            sums[i] += load(first + k + i * LANES) * load(second + k + i * LANES);
    for (; k + LANES <= count; k += LANES)
        sums[0] += load(first + k) * load(second + k);
    double sum = sum_of_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; k < count; k++)
        sum += first[k] * second[k];
    return sum;
}

static inline double largest_lane(vector value)
{
    double largest = value[0];
    for (int lane = 1; lane < LANES; lane++)
        largest = value[lane] > largest ? value[lane] : largest;
    return largest;
}

static inline double smallest_lane(vector value)
{
    return -largest_lane(-value);
}

/* Beside this number, 1.5 * 2^52, a double has no room for a fraction. So adding it rounds to a whole number, which
 * then stands in the lowest bits of the sum. */
#define ROUNDER 6755399441055744.0
#define MANTISSA_BITS 52

/* log 2 in two parts. The first has so few digits that its product with a whole exponent is exact. */
#define LOG2_HIGH 0x1.62e42feep-1
#define LOG2_LOW 0x1.a39ef35793c76p-33

/* exp(x) to about one ulp, for x from -700 to 700. NaN stays NaN. */
static inline vector exponential(vector x)
{
    /* x = n log 2 + r, with a whole n and |r| <= log(2) / 2. */
    vector rounded = x * (1.0 / (LOG2_HIGH + LOG2_LOW)) + ROUNDER;
    vector n = rounded - ROUNDER;
    vector r = (x - n * LOG2_HIGH) - n * LOG2_LOW;

    /* Taylor's series to the power 13, in groups of four terms that the processor can work on at once (Estrin). */
    vector r2 = r * r;
    vector r4 = r2 * r2;
    vector from_2 = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    vector from_6 = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    vector from_10 = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600 + r * (1.0 / 6227020800));
    vector less_one = r + r2 * (from_2 + r4 * (from_6 + r4 * from_10));

    vector two_to_the_n = (vector)(((bits)rounded << MANTISSA_BITS) + (bits)splat(1.0));
    return two_to_the_n + two_to_the_n * less_one;
}

static inline vector floored_exp(vector x)
{
    return exponential(larger(splat(FLOOR), x));
}

/* log(x) to a few ulp, for a finite x that is not negative or subnormal. 0 gives -inf, and NaN stays NaN. */
static inline vector logarithm(vector x)
{
    /* x = 2^n m, with a whole n and sqrt(1/2) <= m < sqrt(2). A double stores n + 1023 above its mantissa. */
    bits one = (bits)splat(1.0);
    bits stored_n = ((bits)x + (one - (bits)splat(0.7071067811865476))) >> MANTISSA_BITS;
    vector m = (vector)((bits)x - (stored_n << MANTISSA_BITS) + one);
    vector n = (vector)(stored_n + (bits)splat(ROUNDER)) - (ROUNDER + 1023.0);

    /* log m = 2 (s + s^3 / 3 + s^5 / 5 + ...). Since |s| < 0.18, the power 21 is the last that counts. */
    vector s = (m - 1.0) / (m + 1.0);
    vector square = s * s;
    vector series = splat(2.0 / 21);
    for (int power = 19; power > 1; power -= 2)
        series = series * square + 2.0 / power;
    vector result = n * LOG2_HIGH + (2.0 * s + (s * square * series + n * LOG2_LOW));

    return choose((bits)(x > splat(0.0)), result, x - INFINITE);
}

/* What is safe to subtract from logarithms whose largest is `peak`. If all are -inf, the peak itself would give NaN. */
static inline vector finite_peak(vector peak)
{
    return larger(splat(-HUGE_NUMBER), peak);
}

/* log(exp(a) + exp(b)) */
static inline vector log_of_sum(vector a, vector b)
{
    vector peak = larger(a, b);
    vector shift = finite_peak(peak);
    return peak + logarithm(floored_exp(a - shift) + floored_exp(b - shift));
}

#endif
