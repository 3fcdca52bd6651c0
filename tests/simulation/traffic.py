"""What the steps that make calls share: who calls, for how long, and asking a daemon that may die."""

import asyncio

from tests.simulation.price_list import ACCOUNTS


async def make_calls(step, calls_a_second, call):
    """Runs `call(account, number, ring_seconds, talk_seconds)` for each; 0 to talk is no answer."""
    chance = step.chance
    async with asyncio.TaskGroup() as calls:
        async for _ in step.now_and_then(1 / calls_a_second):
            account, number = chance.choice(list(ACCOUNTS)), f"+3120{chance.randrange(2_000_000, 8_000_000)}"
            talk_seconds = (
                chance.choice([0.3, 5, 30, 70]) * chance.uniform(0.5, 1.5) * (chance.random() < 0.85)
            )
            calls.create_task(call(account, number, chance.choice([0, 0.002, 1, 6]), talk_seconds))


async def ask(step, question):
    """The reply to `question(daemon)`, or None if no daemon listens or the one that was asked has died."""
    daemon = step.run.listening_daemon(step.chance)
    if daemon is None:
        return None
    try:
        reply = await question(daemon)
    except asyncio.CancelledError:
        if asyncio.current_task().cancelling():
            raise
        return None
    return reply if daemon in step.run.daemons else None
