"""Connections that can be cut: each service is reached through a relay on loopback."""

import asyncio
import contextlib
import threading


class Wires:
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._open = {}
        self._links = {}
        self._tasks = set()
        self.ports = {}
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def lay(self, name, target):
        """`target` is a port, or a socket's path."""
        return asyncio.run_coroutine_threadsafe(self._lay(name, target), self._loop).result()

    def cut(self, name):
        """Nothing passes, and nobody is told."""
        self._loop.call_soon_threadsafe(self._open[name].clear)

    def mend(self, name, *, reset):
        """Without `reset`, what was held up arrives late."""
        for link in list(self._links[name]) if reset else ():
            self._loop.call_soon_threadsafe(link.transport.abort)
        self._loop.call_soon_threadsafe(self._open[name].set)

    def close(self):
        async def end():
            for task in (tasks := asyncio.all_tasks() - {asyncio.current_task()}):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        asyncio.run_coroutine_threadsafe(end(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)

    async def _lay(self, name, target):
        passing, links = asyncio.Event(), set()
        passing.set()

        async def carry(source, sink):
            with contextlib.suppress(OSError, RuntimeError):
                while data := await source.read(1 << 20):
                    await passing.wait()
                    sink.write(data)
                    await sink.drain()
            await passing.wait()
            sink.close()

        async def relay(reader, writer):
            with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
                await passing.wait()
                is_port = isinstance(target, int)
                far = await (
                    asyncio.open_connection("127.0.0.1", target)
                    if is_port
                    else asyncio.open_unix_connection(target)
                )
                links.update(both := {writer, far[1]})
                await asyncio.gather(carry(reader, far[1]), carry(far[0], writer))
                links.difference_update(both)

        server = await asyncio.start_server(relay, "127.0.0.1", 0)
        self._tasks.add(asyncio.create_task(server.serve_forever()))
        self._open[name], self._links[name] = passing, links
        self.ports[name] = server.sockets[0].getsockname()[1]
        return self.ports[name]
