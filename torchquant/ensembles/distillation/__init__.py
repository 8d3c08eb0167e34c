"""Training the chosen members until they predict like the whole ensemble.

As in knowledge distillation (Hinton, Vinyals and Dean, 2015), the whole ensemble is called the teacher, and the chosen
members together are the student. `distiller` joins the parts. `training_batches` splits and augments the probes,
`stream` reads those that cannot be held, `teacher` records the whole ensemble's predictions on them, `training`
minimises the loss that is defined in `loss`, and `grading` measures the result.
"""
