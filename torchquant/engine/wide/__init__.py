"""Built-in radial kernels on many wide rows, such as embeddings, which are read where they lie.

Many rows meet many by matrix products, and one row meets many in a single pass. A greedy step needs only its least
value, so each kernel mean starts as a ceiling from float32 products, and is made exact when it could decide a step.
"""
