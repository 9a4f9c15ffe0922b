/* The papers' methods in C, so that they meet our kernel on equal terms.
 * `data` is `count` blocks of `length` bytes, end to end; `parity` is P, Q, R and S likewise. */
#include <stddef.h>
#include <stdint.h>

#define STEP 4096 /* a disk block */

/* One table of all products, and one of factors. */
void single(const uint8_t *products, const uint8_t *factors, const uint8_t *data, size_t count,
            size_t length, uint8_t *parity) {
    for (size_t at = 0; at < length; at++)
        for (size_t r = 0; r < 4; r++) {
            uint8_t sum = 0;
            for (size_t c = 0; c < count; c++)
                sum ^= products[factors[r * count + c] << 8 | data[c * length + at]];
            parity[r * length + at] = sum;
        }
}

/* A table for each factor: table[block][row][byte]. */
void eight_bit(const uint8_t (*table)[4][256], const uint8_t *data, size_t count, size_t length,
               uint8_t *parity) {
    for (size_t at = 0; at < length; at++) {
        uint8_t p = 0, q = 0, r = 0, s = 0;
        for (size_t c = 0; c < count; c++) {
            uint8_t byte = data[c * length + at];
            p ^= byte, q ^= table[c][1][byte], r ^= table[c][2][byte], s ^= table[c][3][byte];
        }
        parity[at] = p, parity[length + at] = q;
        parity[2 * length + at] = r, parity[3 * length + at] = s;
    }
}

static inline void unpack(uint32_t sum, uint8_t *parity, size_t length) {
    for (size_t r = 0; r < 4; r++) parity[r * length] = (uint8_t)(sum >> 8 * r);
}

/* All four products in one word: table[block][byte]. */
void packed(const uint32_t (*table)[256], const uint8_t *data, size_t count, size_t length,
            uint8_t *parity) {
    for (size_t at = 0; at < length; at++) {
        uint32_t sum = 0;
        for (size_t c = 0; c < count; c++) sum ^= table[c][data[c * length + at]];
        unpack(sum, parity + at, length);
    }
}

/* The same, one block's table at a time. `length` is a multiple of STEP. */
void cache_ordered(const uint32_t (*table)[256], const uint8_t *data, size_t count, size_t length,
                   uint8_t *restrict parity) {
    for (size_t start = 0; start < length; start += STEP) {
        uint32_t sums[STEP] = {0};
        for (size_t c = 0; c < count; c++)
            for (size_t at = 0; at < STEP; at++) sums[at] ^= table[c][data[c * length + start + at]];
        for (size_t at = 0; at < STEP; at++) unpack(sums[at], parity + start + at, length);
    }
}

static inline uint64_t horner(unsigned bits, uint32_t polynomial, unsigned m, const uint8_t *block,
                              size_t length) {
    uint32_t sums[4] = {0};
    uint64_t signature = 0;
    for (size_t at = length; at > 0; at -= bits / 8) {
        uint32_t symbol = bits == 8 ? block[at - 1] : block[at - 1] << 8 | block[at - 2];
        for (unsigned i = 0; i < m; i++) {
            for (unsigned shift = 0; shift < i; shift++)
                sums[i] = sums[i] << 1 ^ (polynomial & -(sums[i] >> (bits - 1)));
            sums[i] ^= symbol;
        }
    }
    for (unsigned i = 0; i < m; i++) signature |= (uint64_t)sums[i] << bits * i;
    return signature;
}

/* Each block's m-signature of 32 bits, lowest coordinate first. Its low bits are a shorter one. */
void m_signatures(size_t bits, const uint8_t *data, size_t count, size_t length, uint64_t *out) {
    for (size_t c = 0; c < count; c++)
        out[c] = bits == 8 ? horner(8, 0x11d, 4, data + c * length, length)
                           : horner(16, 0x1100b, 2, data + c * length, length);
}
