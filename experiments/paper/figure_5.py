"""Figure 5: the semidefinite relaxation with 10, 50 and 200 roundings, beside the integer programme."""

import torchquant as tq
from experiments.measure import print_table
from experiments.models.chains import lotka_volterra_chain
from experiments.paper.figures import ksd_against_time, options, panels, plot_against_time, save

SOLVERS = {"IQP, default solver": None} | {f"relaxation, R = {r}": tq.SemidefiniteRelaxation(r) for r in (10, 50, 200)}


def main(arguments) -> None:
    steps, batch, sizes = (2000, 15, [10, 20]) if arguments.quick else (2_000_000, 100, [30, 100, 300, 1000])
    chain, scores = lotka_volterra_chain(steps)
    figure, pair = panels(1, 2, (5.2, 3.8))
    table = []
    for label, solver in SOLVERS.items():
        seconds, ksd = ksd_against_time(chain, scores, tq.MiniBatch(batch, 10, solver=solver), sizes, 1)
        plot_against_time(pair, label, sizes, seconds, ksd)
        table.append([label, ksd[-1], seconds[-1], ksd[-1] * seconds[-1]])
    pair[0].legend()
    print_table([f"{sizes[-1]} points", "KSD", "seconds", "KSD × seconds"], table)
    save(figure, "figure-5", arguments)


if __name__ == "__main__":
    main(options(__doc__).parse_args())
