/* Sealing and opening runs of blocks, byte for byte as crypto/sealing.py does in Python. */
#include "gf256.h"
#include "libcrypto.h"

#define ID_BYTES 16
#define NONCE_BYTES 12
#define IDENTITY_BYTES 22
#define CRC_BYTES 4
#define TRAILER_BYTES (IDENTITY_BYTES + SIGNATURE_BYTES + 2 * TAG_BYTES + CRC_BYTES)
#define BLOCK_BYTES_MAX 65536
#define GROUP_BLOCKS_MAX 24

typedef enum { SEALED, CIPHER_FAILED, NO_CODEWORD, BAD_PLAN } outcome;

/* Bytes in chunks. `ends[i]` is where chunk i ends in the whole. Zeros follow the last. */
typedef struct {
    uint8_t *const *chunks;
    const size_t *ends;
    size_t count;
} rope;

typedef struct {
    const path *with;
    const uint8_t *segment_id, *parity_matrix, *powers, *times_alpha;
    size_t k, m, block_bytes;
    cipher *data, *tags[2];
} sealer;

static void put_big_endian(uint8_t *at, size_t length, uint64_t value) {
    for (; length--; value >>= 8) at[length] = (uint8_t)value;
}

/* zlib's, bit by bit, since it only ever covers a trailer. */
static uint32_t crc32_of(const uint8_t *bytes, size_t length) {
    uint32_t crc = 0xffffffff;
    for (size_t at = 0; at < length; at++) {
        crc ^= bytes[at];
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xedb88320 : 0);
    }
    return ~crc;
}

static int begin_block(cipher *gcm, const uint8_t *segment_id, uint32_t number) {
    uint8_t nonce[NONCE_BYTES];
    put_big_endian(nonce, NONCE_BYTES, number);
    return gcm_begin(gcm, nonce, segment_id, ID_BYTES);
}

/* The first chunk that ends after `position`. */
static size_t chunk_at(const rope *text, uint64_t position) {
    size_t low = 0, high = text->count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (text->ends[middle] <= position) low = middle + 1;
        else high = middle;
    }
    return low;
}

static int encrypt_block(const sealer *s, const rope *text, uint32_t number, uint8_t *out) {
    uint64_t position = (uint64_t)number * s->block_bytes;
    size_t left = s->block_bytes;
    if (!begin_block(s->data, s->segment_id, number)) return 0;
    for (size_t i = chunk_at(text, position); left && i < text->count; i++) {
        size_t skipped = position - (i ? text->ends[i - 1] : 0), step = text->ends[i] - position;
        if (step > left) step = left;
        if (step && !gcm_update(s->data, out, text->chunks[i] + skipped, step)) return 0;
        out += step, position += step, left -= step;
    }
    memset(out, 0, left);
    return (!left || gcm_update(s->data, out, out, left)) && gcm_tag(s->data, out + left);
}

static int is_codeword(const sealer *s, uint8_t signatures[][SIGNATURE_BYTES]) {
    for (size_t r = 0; r < s->m; r++)
        for (size_t at = 0; at < SIGNATURE_BYTES; at++) {
            uint8_t sum = signatures[s->k + r][at];
            for (size_t c = 0; c < s->k; c++)
                sum ^= product[s->parity_matrix[r * s->k + c]][signatures[c][at]];
            if (sum) return 0;
        }
    return 1;
}

/* `numbers` says where each data block comes in `text`. Each record is filled whole. */
static outcome seal_group(const sealer *s, const rope *text, uint32_t group,
                          const uint32_t *numbers, uint8_t *const *records) {
    const size_t coded_bytes = s->block_bytes + TAG_BYTES, width = s->k + s->m;
    uint8_t signatures[GROUP_BLOCKS_MAX][SIGNATURE_BYTES];
    for (size_t i = 0; i < s->k; i++)
        if (!encrypt_block(s, text, numbers[i], records[i])) return CIPHER_FAILED;
    s->with->multiply(&(job){s->parity_matrix, s->k, s->m, s->k, coded_bytes,
                             (const uint8_t *const *)records, records + s->k});
    for (size_t i = 0; i < width; i++)
        sign_buffer(s->with, s->powers, s->times_alpha, records[i], coded_bytes, signatures[i]);
    /* Before any tag, or a faulty encoder would get valid tags on wrong parity. */
    if (!is_codeword(s, signatures)) return NO_CODEWORD;
    for (size_t i = 0; i < width; i++) {
        uint8_t *trailer = records[i] + coded_bytes, *at = trailer + IDENTITY_BYTES;
        memcpy(trailer, s->segment_id, ID_BYTES);
        put_big_endian(trailer + ID_BYTES, 4, group);
        put_big_endian(trailer + ID_BYTES + 4, 2, i);
        memcpy(at, signatures[i], SIGNATURE_BYTES);
        at += SIGNATURE_BYTES;
        for (size_t key = 0; key < 2; key++, at += TAG_BYTES)
            if (!gcm_begin(s->tags[key], trailer, records[i], coded_bytes) ||
                !gcm_tag(s->tags[key], at))
                return CIPHER_FAILED;
        put_big_endian(at, CRC_BYTES, crc32_of(trailer, TRAILER_BYTES - CRC_BYTES));
    }
    return SEALED;
}

/* Whether it is true. If not, `out` holds zeros. */
static int open_block(cipher *gcm, const uint8_t *segment_id, uint32_t number,
                      const uint8_t *sealed, size_t block_bytes, uint8_t *out) {
    if (begin_block(gcm, segment_id, number) && gcm_update(gcm, out, sealed, block_bytes) &&
        gcm_verify(gcm, sealed + block_bytes))
        return 1;
    memset(out, 0, block_bytes);
    return 0;
}
