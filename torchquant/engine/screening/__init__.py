"""Running sums of a Stein kernel in float32 over a rounded copy, which still choose exactly the same points.

The sum over the points held is a function f in the kernel's Hilbert space. A total is f at the rounded candidate x̃,
plus ½k(x, x), and it differs from the exact one by at most

    ‖f‖ × ‖k(x, ·) − k(x̃, ·)‖   from rounding the candidate, by Cauchy–Schwarz,
    + drift × √k(x, x)          from rounding the points held, and from float32 arithmetic,
    + additions × ε × ½k(x, x)  from adding to a float32 total.

Under a Stein kernel ‖f‖ is count × KSD, which stays small. The few candidates that this bound cannot rule out are
evaluated exactly. `rounded.py` has the copy, `held.py` has f and its drift, and `screened_sums.py` joins them.
"""
