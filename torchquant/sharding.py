"""The former home of `check_shardable`."""

from torchquant.quantiser.sharding import check_shardable

__all__ = ["check_shardable"]
