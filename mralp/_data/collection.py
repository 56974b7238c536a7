"""The rows of a Dask collection, which stay on their workers."""

from dataclasses import dataclass
from itertools import repeat

from mralp._data.sample import Sample, least_squares_of
from mralp._plan.cluster import Block, Partitions, concatenate


@dataclass(frozen=True, eq=False, kw_only=True)
class CollectionSample(Sample):
    """Its arrays hold some of the rows, which stand for all of them on the client."""

    partitions: Partitions

    @property
    def size(self) -> int:
        return self.partitions.size

    def gathered(self) -> Sample:
        blocks = self.partitions.workers.gather(self.partitions.blocks)
        _, points, data, noise = concatenate(*(block.value for block in blocks))
        basis = data[:, : -self.replicates].copy()
        shares = None
        if self.nugget_shares is not None:
            noise, shares = noise.T.copy()
        values = data[:, -self.replicates :] + basis @ self.least_squares
        noise = None if self.noise is None else noise
        return Sample(points, basis, values, noise, self.rough_trend, shares)

    def here(self) -> Sample:
        trend = least_squares_of(self.basis, self.values)
        return Sample(self.points, self.basis, self.values, self.noise, trend, self.nugget_shares)

    def lowest_value(self) -> float:
        """Ask before any trend is taken off the blocks."""
        blocks = self.partitions.blocks
        return float(min(self.partitions.workers.each(_lowest_in, blocks, repeat(self.replicates))))


def _lowest_in(block: Block, replicates: int) -> float:
    return float(block.data[:, -replicates:].min())
