"""What labels are used for: to leave out bad members, to calibrate the result, and to report on it.

`labelled` reads the user's `validation`, `screening` finds the bad members, and `calibration` fits a temperature or a
scale from the sums that `scores` keeps. No label reaches distillation or the choice among the good members.
"""
