"""The former place of `Splitter`."""

from dmpc.model.reading.pieces import Splitter as Splitter
