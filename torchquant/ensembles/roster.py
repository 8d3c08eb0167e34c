"""Which members count, and which rank runs each of them."""

from collections.abc import Callable, Sequence

from torchquant.ensembles.team import Team, checksum
from torchquant.networks.members.members import Members
from torchquant.networks.states import State


class Roster:
    """The members of all the ranks, each known by its position among them.

    If every rank was given the same members, they are shared out. Otherwise each rank's are its shard, and the shards
    are joined in rank order. Joining equal shards would only repeat each member, so the two readings cannot conflict.

    Attributes:
        given: the number of members.
        positions: those of the members that still count, in order. Assign to it to leave some out.
    """

    def __init__(self, members: Members, team: Team | None = None) -> None:
        self.team = team or Team()
        self.architecture = members.architecture
        self._members = members
        ends = [members.state(index) for index in (0, len(members) - 1) if self.team.count > 1]
        shards = self.team.gather((len(members), checksum(ends)))
        self._sharded = len(set(shards)) > 1
        # For each position, this is the rank that was given the member, and the member's index there.
        shards = shards if self._sharded else shards[:1]
        self._homes = [(rank, index) for rank, (count, _) in enumerate(shards) for index in range(count)]
        self.given = len(self._homes)
        self.positions = list(range(self.given))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def own(self) -> list[int]:
        """The positions of the members that this rank runs. They follow those of the ranks before it."""
        if self._sharded:
            return [position for position in self.positions if self._homes[position][0] == self.team.rank]
        return self.positions[self.team.share(len(self))]

    def everyone(self) -> Members:
        """The members that count. Reading one is collective, so every rank must read the same ones."""
        return self.at(self.positions)

    def at(self, positions: Sequence[int]) -> Members:
        """The members at these positions, to be read as in `everyone`."""
        return _Some(self._members, positions, self._from_its_rank)

    def share(self, first: State | None = None) -> Members:
        """The members that this rank runs, which may be none. `first` is the state of a member to put before them."""
        positions = self.own if first is None else [-1, *self.own]
        return _Some(self._members, positions, lambda position: self._read(position) if position >= 0 else first or {})

    def _read(self, position: int) -> State:
        return self._members.state(self._homes[position][1])

    def _from_its_rank(self, position: int) -> State:
        if not self._sharded:
            return self._read(position)
        rank = self._homes[position][0]
        state = self.team.agreed(self._read(position) if rank == self.team.rank else {}, rank)
        return {name: state[name].to(own) for name, own in self.architecture.own.items()}


class _Some(Members):
    """Some of the `members`, whose states are given by `read`."""

    def __init__(self, members: Members, positions: Sequence[int], read: Callable[[int], State]) -> None:
        vars(self).update(vars(members))
        self._positions = positions
        self._read_position = read

    def __len__(self) -> int:
        return len(self._positions)

    def state(self, index: int) -> State:
        return self._read_position(self._positions[index])
