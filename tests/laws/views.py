"""Ways of showing the same sample to a job. No way may change what the job finds."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

NAMES = ("mu", "tau", "slope")


def array(columns):
    return np.column_stack(list(columns.values()))


def tensor(columns):
    return torch.from_numpy(array(columns))


def narrow_tensor(columns):
    return tensor(columns).float()


def strided_array(columns):
    return np.asfortranarray(array(columns)[::-1])[::-1]


def pandas_frame(columns):
    import pandas

    return pandas.DataFrame(columns)


def polars_frame(columns):
    import polars

    return polars.DataFrame(columns)


def dataset(columns):
    import xarray

    return xarray.Dataset({name: (("chain", "draw"), values[None]) for name, values in columns.items()})


def saved_by_pandas(**options):
    def container(columns):
        import pandas

        return pandas.read_csv(io.StringIO(pandas_frame(columns).to_csv(**options)))

    return container


def saved_by_pandas_for_polars(columns):
    import polars

    return polars.read_csv(io.StringIO(pandas_frame(columns).to_csv()))


def saved_after_shuffling(columns):
    import pandas

    frame = pandas_frame(columns)
    frame.index = np.random.default_rng(0).permutation(len(frame))
    return pandas.read_csv(io.StringIO(frame.to_csv()))


def saved_as_parquet(columns):
    import pandas

    return pandas.read_parquet(io.BytesIO(pandas_frame(columns).to_parquet()))


def read_as_text(columns):
    import polars

    return polars.read_csv(io.StringIO(polars_frame(columns).write_csv()), infer_schema=False)


@dataclass(frozen=True)
class View:
    """Shows `[n, 3]` draws as `offset + scale × draws`, with the columns moved, named and put in a container."""

    needs: str = ""  # the property that a job must claim for this view to apply to it
    scale: object = 1.0
    offset: object = 0.0
    constant: float | None = None  # the value of a further column, which comes first
    order: tuple[int, ...] = (0, 1, 2)
    names: tuple[str, ...] = NAMES
    container: Callable = array
    padding: float | None = None  # the value of further rows, which have no weight

    @property
    def is_only_a_container(self):
        return replace(self, needs="", names=NAMES, container=array) == View()

    def draws(self, x):
        return self._contained(np.asarray(self.offset) + np.asarray(self.scale) * x, self.constant)

    def scores(self, scores):
        return self._contained(scores / np.asarray(self.scale), None if self.constant is None else 0.0)

    def weighted(self, x, weights):
        """The draws and their weights. Any padding is at the end, so indices mean the same with it."""
        if self.padding is None:
            return self.draws(x), weights
        return self.draws(np.vstack([x, np.full_like(x, self.padding)])), np.r_[weights, np.zeros(len(x))]

    def function(self, of_draws):
        """A torch function of the original draws, as one of the draws that are shown."""

        def of_shown(shown):
            if isinstance(shown, dict):
                shown = torch.stack(list(shown.values()), dim=-1)
            x = shown[..., -3:][..., np.argsort(self.order)]
            return of_draws((x - x.new_tensor(self.offset)) / x.new_tensor(self.scale))

        return of_shown

    def key(self, column):
        """How `focus` names one of the original columns."""
        if isinstance(self.draws(np.zeros((2, 3))), np.ndarray | torch.Tensor):
            return self.order.index(column) + (self.constant is not None)
        return self.names[column]

    def _contained(self, x, constant):
        fixed = {} if constant is None else {"fixed": np.full(len(x), constant)}
        return self.container(fixed | {self.names[column]: x[:, column] for column in self.order})


VIEWS = {
    "a column of ones": View("constants", constant=1.0),
    "a huge constant column": View("constants", constant=-3.3e12, container=pandas_frame),
    "a constant among tiny units": View("constants", scale=1e-30, constant=0.1),
    "rows of no weight": View("weights", padding=-100.0),
    "distant rows of no weight": View("weights", padding=1e12),
    "columns in another order": View(order=(2, 0, 1)),
    "columns with other names": View(names=("Größe (m)", "a$b$", "x.1"), container=pandas_frame),
    "tiny units": View(scale=1e-60),
    "tiny units in float32": View("rounding", scale=1e-25, container=narrow_tensor),
    "huge units in float32": View("rounding", scale=1e25, container=narrow_tensor),
    "huge units": View(scale=1e60),
    "each column's own units": View("own units", scale=(1e-200, -1.0, 1e200)),
    "a large offset": View(offset=(1e7, -1e7, 1e6)),
    "a tensor": View(container=tensor),
    "a strided array": View(container=strided_array),
    "a dict": View("trees", container=dict),
    "xarray": View("trees", container=dataset),
    "pandas": View(container=pandas_frame),
    "Polars": View(container=polars_frame),
    "a CSV file with its index": View(container=saved_by_pandas()),
    "a CSV file of six digits": View("rounding", container=saved_by_pandas(index=False, float_format="%.6g")),
    "a CSV file with a shuffled index": View(container=saved_after_shuffling),
    "a CSV file from pandas in Polars": View(container=saved_by_pandas_for_polars),
    "a CSV file read as text": View(container=read_as_text),
    "a Parquet file": View(container=saved_as_parquet),
}
