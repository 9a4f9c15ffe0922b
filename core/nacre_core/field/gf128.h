/* Sums of multiples over GCM's GF(2^128), for possession proofs. Free of Python, like gf256.h.
 *
 * GCM reflects its bits. Read as one big-endian integer, a word is an element of the mirrored
 * field x^128 + x^127 + x^126 + x^121 + 1, in which a carry-less product and a Montgomery
 * reduction give GCM's product, but for one factor x. RFC 8452, appendix A, has the proof. */
#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GNUC__)
#define HAVE_PCLMUL 1
#include <immintrin.h>
#elif defined(__aarch64__) && defined(__GNUC__) && defined(__linux__)
#define HAVE_PMULL 1
#include <arm_neon.h>
#include <sys/auxv.h>
#endif

#define WORD 16
#define TERMS_PER_PASS 8
#define MIRRORED 0xc200000000000000u

typedef struct {
    uint64_t low, high;
} wide;

/* Adds the sum of factors[i] * in[i] to `total`, word by word. */
typedef void accumulator(const wide *factors, const uint8_t *const *in, size_t count, size_t length,
                         uint8_t *total);

static inline wide load_word(const uint8_t *bytes) {
    wide word = {0, 0};
    for (int i = 0; i < 8; i++) word.high = word.high << 8 | bytes[i];
    for (int i = 8; i < WORD; i++) word.low = word.low << 8 | bytes[i];
    return word;
}

#define ACCUMULATE_WITH(times)                                                                    \
    for (size_t at = 0; at < length; at += WORD) {                                                \
        uint64_t w0 = 0, w1 = 0, w2 = 0, w3 = 0;                                                  \
        for (size_t i = 0; i < count; i++) {                                                      \
            wide a = load_word(in[i] + at), b = factors[i];                                       \
            wide low = times(a.low, b.low), high = times(a.high, b.high);                         \
            wide both = times(a.low ^ a.high, b.low ^ b.high); /* Karatsuba */                    \
            w0 ^= low.low, w1 ^= low.high ^ both.low ^ low.low ^ high.low;                        \
            w3 ^= high.high, w2 ^= high.low ^ both.high ^ low.high ^ high.high;                   \
        }                                                                                         \
        wide fold = times(w0, MIRRORED);                                                          \
        w1 ^= fold.low, w2 ^= fold.high ^ w0;                                                     \
        fold = times(w1, MIRRORED);                                                               \
        w2 ^= fold.low, w3 ^= fold.high ^ w1;                                                     \
        for (int i = 0; i < 8; i++) {                                                             \
            total[at + i] ^= (uint8_t)(w3 >> (56 - 8 * i));                                       \
            total[at + 8 + i] ^= (uint8_t)(w2 >> (56 - 8 * i));                                   \
        }                                                                                         \
    }

/* Free of branches and tables, since the auditor's words are secret. */
static inline wide times_portable(uint64_t a, uint64_t b) {
    wide product = {a & -(b & 1), 0};
    for (int bit = 1; bit < 64; bit++) {
        uint64_t masked = a & -(b >> bit & 1);
        product.low ^= masked << bit, product.high ^= masked >> (64 - bit);
    }
    return product;
}

static void accumulate_portable(const wide *factors, const uint8_t *const *in, size_t count,
                                size_t length, uint8_t *total) {
    ACCUMULATE_WITH(times_portable)
}

#ifdef HAVE_PMULL
__attribute__((target("+crypto"))) static inline wide times_pmull(uint64_t a, uint64_t b) {
    uint64x2_t product = vreinterpretq_u64_p128(vmull_p64(a, b));
    return (wide){vgetq_lane_u64(product, 0), vgetq_lane_u64(product, 1)};
}

__attribute__((target("+crypto"))) static void
accumulate_pmull(const wide *factors, const uint8_t *const *in, size_t count, size_t length,
                 uint8_t *total) {
    ACCUMULATE_WITH(times_pmull)
}
#endif

#ifdef HAVE_PCLMUL
__attribute__((target("pclmul,avx2"))) static void
accumulate_pclmul(const wide *factors, const uint8_t *const *in, size_t count, size_t length,
                  uint8_t *total) {
    const __m128i reversed = _mm_set_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    const __m128i mirrored = _mm_set_epi64x(0, (long long)MIRRORED);
    for (size_t at = 0; at < length; at += WORD) {
        __m128i low = _mm_setzero_si128(), middle = low, high = low;
        for (size_t i = 0; i < count; i++) {
            __m128i a = _mm_shuffle_epi8(_mm_loadu_si128((const __m128i *)(in[i] + at)), reversed);
            __m128i b = _mm_loadu_si128((const __m128i *)&factors[i]);
            low ^= _mm_clmulepi64_si128(a, b, 0x00), high ^= _mm_clmulepi64_si128(a, b, 0x11);
            middle ^= _mm_clmulepi64_si128(a, b, 0x01) ^ _mm_clmulepi64_si128(a, b, 0x10);
        }
        low ^= _mm_slli_si128(middle, 8), high ^= _mm_srli_si128(middle, 8);
        for (int fold = 0; fold < 2; fold++)
            low = _mm_shuffle_epi32(low, 0x4e) ^ _mm_clmulepi64_si128(low, mirrored, 0x00);
        __m128i *sum = (__m128i *)(total + at);
        _mm_storeu_si128(sum, _mm_loadu_si128(sum) ^ _mm_shuffle_epi8(high ^ low, reversed));
    }
}
#endif

static accumulator *fastest_accumulator(void) {
#ifdef HAVE_PCLMUL
    if (__builtin_cpu_supports("pclmul") && __builtin_cpu_supports("avx2")) return accumulate_pclmul;
#endif
#ifdef HAVE_PMULL
    if (getauxval(AT_HWCAP) & HWCAP_PMULL) return accumulate_pmull;
#endif
    return accumulate_portable;
}

/* `coefficients` has one word for each input. `length` is a multiple of WORD. */
static void accumulate_all(accumulator *with, const uint8_t *coefficients, const uint8_t *const *in,
                           size_t count, size_t length, uint8_t *total) {
    for (size_t first = 0; first < count; first += TERMS_PER_PASS) {
        wide factors[TERMS_PER_PASS];
        size_t some = count - first < TERMS_PER_PASS ? count - first : TERMS_PER_PASS;
        for (size_t i = 0; i < some; i++) { /* times x */
            wide c = load_word(coefficients + (first + i) * WORD);
            uint64_t top = c.high >> 63;
            factors[i] = (wide){c.low << 1 ^ top, (c.high << 1 | c.low >> 63) ^ (MIRRORED & -top)};
        }
        with(factors, in + first, some, length, total);
    }
}
