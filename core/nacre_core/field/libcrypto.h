/* AES-256-GCM from OpenSSL's libcrypto: the very one that Python's hashlib has loaded.
 *
 * Its functions are looked up at run time, so building Nacre needs no OpenSSL headers. These have
 * kept their form since OpenSSL 1.1. */
#include <dlfcn.h>
#include <stddef.h>
#include <stdint.h>

#define KEY_BYTES 32
#define TAG_BYTES 16

enum { SET_NONCE_LENGTH = 0x9, GET_TAG = 0x10, SET_TAG = 0x11 };
enum { AS_BEFORE = -1, DECRYPT = 0, ENCRYPT = 1 };

typedef struct evp_cipher_ctx_st cipher;

static struct {
    const void *(*EVP_aes_256_gcm)(void);
    cipher *(*EVP_CIPHER_CTX_new)(void);
    void (*EVP_CIPHER_CTX_free)(cipher *);
    int (*EVP_CIPHER_CTX_ctrl)(cipher *, int, int, void *);
    int (*EVP_CipherInit_ex)(cipher *, const void *, void *, const uint8_t *, const uint8_t *, int);
    int (*EVP_CipherUpdate)(cipher *, uint8_t *, int *, const uint8_t *, int);
    int (*EVP_CipherFinal_ex)(cipher *, uint8_t *, int *);
    void (*ERR_clear_error)(void);
} crypto;

static int has_libcrypto;

/* `user` is a library that is loaded, and links to libcrypto. Without one, it asks the program. */
static int find_libcrypto(const char *user) {
    if (has_libcrypto) return 1;
    void *library = dlopen(user, RTLD_LAZY | RTLD_NOLOAD);
#define FOUND(name) (*(void **)&crypto.name = dlsym(library, #name))
    return has_libcrypto = library && FOUND(EVP_aes_256_gcm) && FOUND(EVP_CIPHER_CTX_new) &&
                           FOUND(EVP_CIPHER_CTX_free) && FOUND(EVP_CIPHER_CTX_ctrl) &&
                           FOUND(EVP_CipherInit_ex) && FOUND(EVP_CipherUpdate) &&
                           FOUND(EVP_CipherFinal_ex) && FOUND(ERR_clear_error);
#undef FOUND
}

/* It also wipes the key. An error that was left behind would be blamed on Python's next TLS call. */
static void gcm_free(cipher *gcm) {
    crypto.EVP_CIPHER_CTX_free(gcm);
    crypto.ERR_clear_error();
}

static cipher *gcm_new(const uint8_t *key, int nonce_bytes, int direction) {
    cipher *gcm = crypto.EVP_CIPHER_CTX_new();
    if (gcm &&
        crypto.EVP_CipherInit_ex(gcm, crypto.EVP_aes_256_gcm(), NULL, NULL, NULL, direction) > 0 &&
        crypto.EVP_CIPHER_CTX_ctrl(gcm, SET_NONCE_LENGTH, nonce_bytes, NULL) > 0 &&
        crypto.EVP_CipherInit_ex(gcm, NULL, NULL, key, NULL, AS_BEFORE) > 0)
        return gcm;
    gcm_free(gcm);
    return NULL;
}

/* Without `out`, the bytes are only authenticated. These all return whether they succeeded. */
static int gcm_update(cipher *gcm, uint8_t *out, const uint8_t *in, size_t length) {
    int done = 0;
    return crypto.EVP_CipherUpdate(gcm, out, &done, in, (int)length) > 0 && done == (int)length;
}

static int gcm_begin(cipher *gcm, const uint8_t *nonce, const uint8_t *associated, size_t length) {
    return crypto.EVP_CipherInit_ex(gcm, NULL, NULL, NULL, nonce, AS_BEFORE) > 0 &&
           gcm_update(gcm, NULL, associated, length);
}

static int gcm_end(cipher *gcm) {
    uint8_t rest[TAG_BYTES];
    int length = 0;
    return crypto.EVP_CipherFinal_ex(gcm, rest, &length) > 0 && length == 0;
}

static int gcm_tag(cipher *gcm, uint8_t *tag) {
    return gcm_end(gcm) && crypto.EVP_CIPHER_CTX_ctrl(gcm, GET_TAG, TAG_BYTES, tag) > 0;
}

static int gcm_verify(cipher *gcm, const uint8_t *tag) {
    return crypto.EVP_CIPHER_CTX_ctrl(gcm, SET_TAG, TAG_BYTES, (void *)tag) > 0 && gcm_end(gcm);
}
