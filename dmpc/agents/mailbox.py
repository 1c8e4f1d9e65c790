"""The messages that a real agent has received and not yet used, and whom it still waits for."""

from collections import defaultdict, deque

from dmpc.agents.message import Flag, Message
from dmpc.agents.node import Node

_KEPT = 4  # messages a neighbour: its last round and closing word, and the next step's first


class Mailbox:
    """Keeps the rounds of neighbours in step, and finds the current step among their messages."""

    def __init__(self) -> None:
        self._queues: defaultdict[str, deque[Message]] = defaultdict(deque)
        self._overdue: set[str] = set()  # who missed a wait, and is not waited for until heard
        self._ended: set[str] = set()  # who has ended this step

    def begin(self, node: Node) -> None:
        """Start a step."""
        self._overdue, self._ended = set(), set()
        queues, self._queues = self._queues, defaultdict(deque)
        for sender in queues.keys() & node.borders.keys():
            for message in queues[sender]:
                if message.fingerprint[:3] == node.borders[sender].fingerprint[:3]:
                    self.put(node, sender, message)

    def put(self, node: Node, sender: str, message: Message) -> None:
        """Keep an admitted message. One from a later step moves the node to that step."""
        queue, closing = self._queues[sender], message.flags & Flag.CLOSING
        if message.step < node.step:
            if not closing:
                node.drop("out of date")
            return
        # A neighbour that took part in this step may well be in the next already.
        if message.step > node.step + (sender in self._ended):
            node.move_to(message.step)
            self.begin(node)
            queue = self._queues[sender]
        if closing and not message.flags & Flag.HEARD:
            # It ended a step without this agent, perhaps long ago. Its next one is the current.
            while queue:
                queue.pop()
                node.drop("out of date")
            return
        if closing and message.step == node.step:
            self._ended.add(sender)
        if len(queue) == _KEPT:
            queue.popleft()
            node.drop("out of date")
        queue.append(message)
        self._overdue.discard(sender)

    def complete(self, node: Node) -> bool:
        """Whether the present round has news, and from all who can be expected to send any."""
        news = False
        for name, border in node.borders.items():
            rounds = [m.round for m in self._queues[name] if m.step == node.step]
            news |= bool(rounds)
            waited_for = not (name in self._overdue or name in self._ended or border.mismatch)
            if waited_for and max(rounds, default=border.round) < node.round:
                return False
        return news or self.exhausted(node)

    def exhausted(self, node: Node) -> bool:
        """Whether all neighbours have ended this step, and the node has their last messages."""
        waiting = (m.step == node.step for queue in self._queues.values() for m in queue)
        done = (name in self._ended or border.mismatch for name, border in node.borders.items())
        return all(done) and not any(waiting)

    def deliver(self, node: Node) -> None:
        """Give the node each neighbour's message of this round, or the nearest that there is."""
        for name, border in node.borders.items():
            queue, chosen = self._queues[name], None
            while queue and queue[0].step == node.step:
                if queue[0].round > node.round and (chosen or border.round >= node.round):
                    break
                chosen = queue.popleft()
            if chosen:
                node.hear(name, chosen)
            if border.round < node.round:
                self._overdue.add(name)
