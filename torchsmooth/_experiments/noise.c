/* The loops of noise.py, fused. They use only operations that IEEE 754 rounds exactly, so a cell's
 * value is the same on every processor, and in the vector and the scalar part of a loop. */

#include <math.h>
#include <stdint.h>
#include <string.h>

/* This is `uniform_of_keys` of hashing.py, for the sum of a row's key and a column's. */
void uniform(float *restrict out, const uint64_t *rows, int64_t row_count,
             const uint64_t *columns, int64_t column_count)
{
    for (int64_t i = 0; i < row_count; i++) {
        for (int64_t j = 0; j < column_count; j++) {
            uint64_t state = rows[i] + columns[j];
            state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9u;
            state = (state ^ (state >> 27)) * 0x94D049BB133111EBu;
            int32_t top_bits = (int32_t)(state >> 41) ^ (1 << 22);
            out[i * column_count + j] = (top_bits + 0.5f) * 0x1p-23f;
        }
    }
}

/* The library's logarithm is not vectorised. With x = m 2^e and m within a factor of sqrt(2) of 1,
 * log(x) = e log(2) + 2 atanh((m - 1) / (m + 1)), and five terms of that series suffice. */
static inline float logarithm(float x)
{
    const int32_t root_of_half = 0x3F3504F3;
    int32_t bits;
    memcpy(&bits, &x, sizeof x);
    int32_t exponent = (bits - root_of_half) >> 23;
    bits -= exponent * (1 << 23);
    float m;
    memcpy(&m, &bits, sizeof m);
    float s = (m - 1) / (m + 1);
    float q = s * s;
    float series = 2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
    return exponent * 0.69314718f + s * series;
}

/* These are the coefficients of Giles (2010), "Approximating the erfinv function". */
static const float CENTRE[9] = {
    2.81022636e-08f, 3.43273939e-07f, -3.5233877e-06f, -4.39150654e-06f, 0.00021858087f,
    -0.00125372503f, -0.00417768164f, 0.246640727f, 1.50140941f,
};
static const float TAIL[9] = {
    -0.000200214257f, 0.000100950558f, 0.00134934322f, -0.00367342844f, 0.00573950773f,
    -0.0076224613f, 0.00943887047f, 1.00167406f, 2.83297682f,
};

/* This replaces each u by erfinv(2 u - 1). */
void inverse_error(float *values, int64_t count)
{
    for (int64_t i = 0; i < count; i++) {
        float x = 2 * values[i] - 1;
        float w = -logarithm((1 - x) * (1 + x));
        float in_centre = w - 2.5f;
        float in_tail = sqrtf(w) - 3;
        float centre = CENTRE[0];
        float tail = TAIL[0];
        for (int term = 1; term < 9; term++) {
            centre = centre * in_centre + CENTRE[term];
            tail = tail * in_tail + TAIL[term];
        }
        values[i] = (w < 5 ? centre : tail) * x;
    }
}
