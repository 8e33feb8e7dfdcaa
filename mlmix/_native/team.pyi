from typing import final

@final
class Team:
    """Threads that last as long as the team, which does one piece of work at a time."""

    def __new__(cls, instruction_set: str, threads: int = ...) -> Team: ...
    @property
    def size(self) -> int:
        """The number of threads, with the caller's. It is less than was asked for if the system refused some."""

    @property
    def shared_seconds(self) -> float:
        """The time so far in work that several threads could share."""
