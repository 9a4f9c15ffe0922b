"""A storage node: it keeps fragments of ciphertext, and holds no key that could read them."""
