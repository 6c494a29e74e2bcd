"""Running a loaded model on an image that cannot be the cause of a failure."""

import asyncio
import base64

from infida.network.schema import TaskSpec
from infida.node.exchange.answer import ModelRun
from infida.node.exchange.errors import ModelFailure
from infida.node.exchange.query import Query
from infida.node.execution.runtime import Runner

# A grey PNG of 32 by 32 pixels.
_BLANK = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAACAAAAAgCAAAAABWESUoAAAAGElEQVR42mNsYMAPmBhGFYwqGFUwQhUA"
    "AJe+AMD8WknZAAAAAElFTkSuQmCC"
)
# The test goes before every request, since the requests may all be failing.
_TASK = TaskSpec.model_construct(name="@test", models="", repository="", priority=2_000_000)


async def run_blank_image(runner: Runner) -> None:
    """Run the model on a grey image. Raise ModelFailure if the model fails."""
    ended: asyncio.Queue[ModelRun | Exception] = asyncio.Queue()
    runner.start(_BLANK, _TASK, Query(), ended.put_nowait)
    if isinstance(outcome := await ended.get(), ModelFailure):
        raise outcome
