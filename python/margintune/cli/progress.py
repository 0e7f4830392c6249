"""Shows a running request on standard error: a bar on a terminal, plain lines elsewhere."""

from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from margintune.messages import EventMessage, Message, StateMessage
from margintune.service.log import printable


class RequestProgress:
    """Shows each state of a request for the length of a `with` block."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task("", total=1.0)
        self._step = ""

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def show(self, message: Message) -> None:
        if isinstance(message, EventMessage):
            self.say(message.message)
        elif isinstance(message, StateMessage) and message.state not in ("idle", "waiting"):
            step = printable(message.state).replace("_", " ").capitalize()
            self._bar.update(self._task, description=step, completed=message.progress)
            if step != self._step:
                self.say(f"{step}: {message.message}" if message.message else step)
            self._step = step

    def say(self, line: str) -> None:
        self._console.print(printable(line), soft_wrap=True)
