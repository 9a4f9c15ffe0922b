/* Runs the kernel's best path without Python: driver ROWS COLUMNS LENGTH.
 * Reads the matrix, the inputs, the signing tables and a word for each input. Writes the path's
 * name, the outputs, the first input's signature, and the inputs' accumulation. */
#include <stdio.h>
#include <stdlib.h>

#include "gf256.h"

static uint8_t *take(size_t length) {
    uint8_t *bytes = malloc(length);
    if (fread(bytes, 1, length, stdin) != length) exit(1);
    return bytes;
}

int main(int count, char **arguments) {
    if (count != 4) return 2;
    size_t rows = atoi(arguments[1]), columns = atoi(arguments[2]), length = atoi(arguments[3]);
    const uint8_t *matrix = take(rows * columns), *in[16];
    uint8_t *out[16], signature[SIGNATURE_BYTES];
    for (size_t c = 0; c < columns; c++) in[c] = take(length);
    for (size_t r = 0; r < rows; r++) out[r] = malloc(length);
    const uint8_t *powers = take(SIGNATURE_BYTES * SIGNED_TILES_MAX);
    const uint8_t *times_alpha = take(SIGNATURE_BYTES * 256 * SIGNATURE_BYTES);
    const uint8_t *words = take(columns * WORD);
    uint8_t *total = calloc(length, 1);

    path paths[PATHS_MAX];
    build_tables();
    find_paths(paths);
    paths[0].multiply(&(job){matrix, columns, rows, columns, length, in, out});
    sign_buffer(&paths[0], powers, times_alpha, in[0], length, signature);
    accumulate_all(paths[0].accumulate, words, in, columns, length / WORD * WORD, total);

    printf("%s %s", paths[0].name, paths[0].accumulate == accumulate_portable ? "-" : "pmull");
    for (size_t r = 0; r < rows; r++) fwrite(out[r], 1, length, stdout);
    fwrite(signature, 1, SIGNATURE_BYTES, stdout);
    fwrite(total, 1, length / WORD * WORD, stdout);
    return 0;
}
