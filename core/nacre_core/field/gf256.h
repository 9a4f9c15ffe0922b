/* Matrix times buffers over GF(2^8), polynomial 0x11d. Free of Python, so that it can be built
 * and tested alone for another processor.
 *
 * The vector paths split each byte into nibbles and look both up in 16-entry product tables with
 * one shuffle each: c*b = c*(b & 15) + c*(b & 240). GFNI multiplies by a matrix of bits. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "gf128.h"

#if defined(__x86_64__) && defined(__GNUC__)
#define HAVE_AVX2 1
#define HAVE_GFNI (__GNUC__ >= 11 || __clang_major__ >= 14)
#include <immintrin.h>
#elif defined(__aarch64__) && defined(__GNUC__)
#define HAVE_NEON 1
#include <arm_neon.h>
#endif

#define TILE 64        /* bytes of each buffer that one step covers */
#define ROWS_PER_PASS 4 /* more would spill AVX2's sixteen registers */
#define SIGNATURE_BYTES 8
#define SIGNED_TILES_MAX 2048

static uint8_t product[256][256];
static _Alignas(32) uint8_t nibbles[256][32]; /* low-nibble products, then high-nibble ones */
static uint64_t bit_matrices[256];             /* byte 7 - i picks the bits that make bit i */

typedef struct {
    const uint8_t *matrix; /* row r starts at matrix + r * stride */
    size_t stride, rows, columns, length;
    const uint8_t *const *in;
    uint8_t *const *out;
} job;

static void build_tables(void) {
    for (unsigned a = 0; a < 256; a++) {
        for (unsigned b = 0; b < 256; b++) {
            unsigned sum = 0, shifted = a;
            for (unsigned bit = 0; bit < 8; bit++) {
                if (b >> bit & 1) sum ^= shifted;
                shifted = shifted << 1 ^ (shifted & 0x80 ? 0x11d : 0);
            }
            product[a][b] = (uint8_t)sum;
        }
        for (unsigned v = 0; v < 16; v++) {
            nibbles[a][v] = product[a][v];
            nibbles[a][16 + v] = product[a][v << 4];
        }
        for (unsigned to = 0; to < 8; to++)
            for (unsigned from = 0; from < 8; from++)
                bit_matrices[a] |= (uint64_t)(product[a][1 << from] >> to & 1) << (56 - 8 * to + from);
    }
}

static void multiply_from(const job *j, size_t start) {
    size_t length = j->length;
    for (size_t r = 0; r < j->rows && start < length; r++) {
        uint8_t *out = j->out[r];
        memset(out + start, 0, length - start);
        for (size_t c = 0; c < j->columns; c++) {
            const uint8_t *times = product[j->matrix[r * j->stride + c]], *in = j->in[c];
            for (size_t at = start; at < length; at++) out[at] ^= times[in[at]];
        }
    }
}

static void multiply_portable(const job *j) { multiply_from(j, 0); }

/* A constant row count lets the compiler keep every sum in a register. */
#define MULTIPLY_IN_PASSES(pass, j)                                                               \
    for (size_t first = 0; first < (j)->rows; first += ROWS_PER_PASS) {                           \
        switch ((j)->rows - first) {                                                              \
        case 1: pass(j, first, 1); break;                                                         \
        case 2: pass(j, first, 2); break;                                                         \
        case 3: pass(j, first, 3); break;                                                         \
        default: pass(j, first, 4);                                                               \
        }                                                                                         \
    }                                                                                             \
    multiply_from(j, (j)->length / TILE * TILE)

#ifdef HAVE_AVX2
__attribute__((target("avx2"), always_inline)) static inline void
pass_avx2(const job *shared, size_t first, const size_t rows) {
    const job j = *shared; /* a local copy cannot alias the stores */
    const uint8_t *matrix = j.matrix + first * j.stride;
    const __m256i mask = _mm256_set1_epi8(15);
    for (size_t at = 0; at + TILE <= j.length; at += TILE) {
        __m256i sum[ROWS_PER_PASS][2];
        for (size_t r = 0; r < rows; r++) sum[r][0] = sum[r][1] = _mm256_setzero_si256();
        for (size_t c = 0; c < j.columns; c++) {
            __m256i low[2], high[2];
            for (int v = 0; v < 2; v++) {
                __m256i bytes = _mm256_loadu_si256((const __m256i *)(j.in[c] + at) + v);
                low[v] = _mm256_and_si256(bytes, mask);
                high[v] = _mm256_and_si256(_mm256_srli_epi64(bytes, 4), mask);
            }
            for (size_t r = 0; r < rows; r++) {
                const __m128i *tables = (const __m128i *)nibbles[matrix[r * j.stride + c]];
                __m256i table = _mm256_broadcastsi128_si256(_mm_load_si128(tables));
                for (int v = 0; v < 2; v++) sum[r][v] ^= _mm256_shuffle_epi8(table, low[v]);
                /* Stops the compiler from regrouping the sums, which costs registers. */
                __asm__("" : "+x"(sum[r][0]), "+x"(sum[r][1]));
                table = _mm256_broadcastsi128_si256(_mm_load_si128(tables + 1));
                for (int v = 0; v < 2; v++) sum[r][v] ^= _mm256_shuffle_epi8(table, high[v]);
            }
        }
        for (size_t r = 0; r < rows; r++)
            for (int v = 0; v < 2; v++)
                _mm256_storeu_si256((__m256i *)(j.out[first + r] + at) + v, sum[r][v]);
    }
}

__attribute__((target("avx2"))) static void multiply_avx2(const job *j) {
    MULTIPLY_IN_PASSES(pass_avx2, j);
}
#endif

#if HAVE_GFNI
__attribute__((target("gfni,avx512f,avx512bw"), always_inline)) static inline void
pass_gfni(const job *shared, size_t first, const size_t rows) {
    const job j = *shared;
    const uint8_t *matrix = j.matrix + first * j.stride;
    for (size_t at = 0; at + TILE <= j.length; at += TILE) {
        __m512i sum[SIGNATURE_BYTES];
        for (size_t r = 0; r < rows; r++) sum[r] = _mm512_setzero_si512();
        for (size_t c = 0; c < j.columns; c++) {
            __m512i bytes = _mm512_loadu_si512(j.in[c] + at);
            __builtin_prefetch(j.in[c] + at + 4096); /* the processor's own stops at each page */
            for (size_t r = 0; r < rows; r++) {
                __m512i bits = _mm512_set1_epi64((long long)bit_matrices[matrix[r * j.stride + c]]);
                sum[r] ^= _mm512_gf2p8affine_epi64_epi8(bytes, bits, 0);
            }
        }
        for (size_t r = 0; r < rows; r++) _mm512_storeu_si512(j.out[first + r] + at, sum[r]);
    }
}

__attribute__((target("gfni,avx512f,avx512bw"))) static void multiply_gfni(const job *j) {
    if (j->rows == SIGNATURE_BYTES) { /* there are registers enough to sign in one pass */
        pass_gfni(j, 0, SIGNATURE_BYTES);
        multiply_from(j, j->length / TILE * TILE);
    } else {
        MULTIPLY_IN_PASSES(pass_gfni, j);
    }
}
#endif

#ifdef HAVE_NEON
__attribute__((always_inline)) static inline void
pass_neon(const job *shared, size_t first, const size_t rows) {
    const job j = *shared;
    const uint8_t *matrix = j.matrix + first * j.stride;
    for (size_t at = 0; at + TILE <= j.length; at += TILE) {
        uint8x16_t sum[ROWS_PER_PASS][4];
        for (size_t r = 0; r < rows; r++)
            for (int v = 0; v < 4; v++) sum[r][v] = vdupq_n_u8(0);
        for (size_t c = 0; c < j.columns; c++) {
            uint8x16_t low[4], high[4];
            for (int v = 0; v < 4; v++) {
                uint8x16_t bytes = vld1q_u8(j.in[c] + at + 16 * v);
                low[v] = vandq_u8(bytes, vdupq_n_u8(15));
                high[v] = vshrq_n_u8(bytes, 4);
            }
            for (size_t r = 0; r < rows; r++) {
                const uint8_t *tables = nibbles[matrix[r * j.stride + c]];
                uint8x16_t times_low = vld1q_u8(tables), times_high = vld1q_u8(tables + 16);
                for (int v = 0; v < 4; v++)
                    sum[r][v] ^= vqtbl1q_u8(times_low, low[v]) ^ vqtbl1q_u8(times_high, high[v]);
            }
        }
        for (size_t r = 0; r < rows; r++)
            for (int v = 0; v < 4; v++) vst1q_u8(j.out[first + r] + at + 16 * v, sum[r][v]);
    }
}

static void multiply_neon(const job *j) { MULTIPLY_IN_PASSES(pass_neon, j); }
#endif

typedef struct {
    const char *name;
    void (*multiply)(const job *);
    accumulator *accumulate;
} path;

#define PATHS_MAX 3

/* Fills `paths` with what this processor can run, fastest first, and returns how many. */
static size_t find_paths(path *paths) {
    size_t count = 0;
#if HAVE_GFNI
    if (__builtin_cpu_supports("gfni") && __builtin_cpu_supports("avx512bw"))
        paths[count++] = (path){"gfni", multiply_gfni, fastest_accumulator()};
#endif
#ifdef HAVE_AVX2
    if (__builtin_cpu_supports("avx2"))
        paths[count++] = (path){"avx2", multiply_avx2, fastest_accumulator()};
#endif
#ifdef HAVE_NEON
    paths[count++] = (path){"neon", multiply_neon, fastest_accumulator()};
#endif
    paths[count++] = (path){"portable", multiply_portable, accumulate_portable};
    return count;
}

/* The compiler makes vectors of this. */
static void add_to(uint8_t *restrict sum, const uint8_t *restrict term, size_t length) {
    for (size_t at = 0; at < length; at++) sum[at] ^= term[at];
}

/* The signature of `data`, at most SIGNED_TILES_MAX tiles long.
 *
 * `powers` is an 8 x SIGNED_TILES_MAX matrix whose column t is alpha^(TILE * t). Multiplying it by
 * the tiles folds the data into TILE elements of GF(2^64), and Horner's rule sums those.
 * `times_alpha[i][v]` is alpha times the element whose only non-zero coordinate, i, is v. */
static void sign_buffer(const path *with, const uint8_t *powers, const uint8_t *times_alpha,
                        const uint8_t *data, size_t length, uint8_t *signature) {
    const uint8_t *tiles[SIGNED_TILES_MAX];
    uint8_t last[TILE] = {0}, folded[SIGNATURE_BYTES][TILE], *rows[SIGNATURE_BYTES];
    size_t count = length / TILE;
    for (size_t t = 0; t < count; t++) tiles[t] = data + t * TILE;
    if (length % TILE) {
        memcpy(last, data + count * TILE, length % TILE);
        tiles[count++] = last;
    }
    for (size_t i = 0; i < SIGNATURE_BYTES; i++) rows[i] = folded[i];
    with->multiply(&(job){powers, SIGNED_TILES_MAX, SIGNATURE_BYTES, count, TILE, tiles, rows});

    uint8_t sum[SIGNATURE_BYTES] = {0};
    for (size_t at = TILE; at-- > 0;) {
        uint64_t scaled = 0, term;
        for (size_t i = 0; i < SIGNATURE_BYTES; i++) {
            memcpy(&term, times_alpha + (i * 256 + sum[i]) * SIGNATURE_BYTES, SIGNATURE_BYTES);
            scaled ^= term;
        }
        memcpy(sum, &scaled, SIGNATURE_BYTES);
        for (size_t i = 0; i < SIGNATURE_BYTES; i++) sum[i] ^= folded[i][at];
    }
    memcpy(signature, sum, SIGNATURE_BYTES);
}
