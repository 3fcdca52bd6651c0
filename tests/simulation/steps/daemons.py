"""Two daemons, which crash or lose the store or the switch; and restarts of the switch."""

import asyncio

from tests.simulation.run import Step


class Daemons(Step):
    expected = ("crash", "store outage", "dropped link")

    async def act(self):
        self._start()
        self._start()
        self._restarts = []
        async for _ in self.now_and_then(5):
            if self.chance.random() < 0.02:
                self.run.note("switch restart")
                self.world.switch.restart()
        for restart in self._restarts:
            restart.cancel()
        while len(self.run.daemons) < 2:
            self._start()

    def _start(self):
        self.run.daemons.append(self.world.add_daemon(chance=self.chance, at_each_edge=self._maybe_fail))

    def _maybe_fail(self, daemon):
        """Called just before and just after every round trip to the store."""
        if not self.run.busy or daemon not in self.run.daemons:
            return
        draw, loop = self.chance.random(), asyncio.get_running_loop()
        number = self.world.daemons.index(daemon)
        if draw < 0.0008:
            self.run.note("crash", number)
            self.run.daemons.remove(daemon)
            daemon.kill()
            self._restarts.append(loop.call_later(self.chance.choice([0.1, 3, 40]), self._start))
        elif draw < 0.0016 and not daemon.store.down:
            self.run.note("store outage", number)
            daemon.store.down = True
            loop.call_later(self.chance.choice([0.01, 2, 25]), setattr, daemon.store, "down", False)
        elif draw < 0.002:
            self.run.note("dropped link", number)
            daemon.link.drop()
