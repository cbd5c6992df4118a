"""The classes of a review: their spelling, their order, and what became of a renamed one."""

from collections.abc import Iterable, Mapping
from functools import cache

from tremora.errors import TremoraError
from tremora.explore.decisions import ReviewDecision
from tremora.io.catalogs.events import CatalogSettings

OF_CLASSES = ("class", "rename", "order")

_LONGEST_NAME = 100


class Classes:
    """Decisions about classes are numbered, as are labels: a renaming acts only on the labels before it.

    Attributes:
        names: in the order shown.
        first_names: what each class was first called, by which it keeps its colour.
        ever: every first name so far, in the order in which they came.
        merges: the ids of the renamings that joined two classes.
    """

    def __init__(self, settings: CatalogSettings, names: Iterable[str]) -> None:
        self._key = cache(settings.label_key)
        self._unlabelled = set(map(self._key, settings.unlabelled))
        self._given = list(names)
        self._decisions: dict[int, ReviewDecision] = {}
        self.ever: dict[str, None] = {}
        self._replay()

    def find(self, name: str) -> str | None:
        """Return the class that a name means, as it is spelt here."""
        return next((known for known in self.names if self._key(known) == self._key(name)), None)

    def tidy(self, name: str) -> str | None:
        """Return a name as it would be kept, or None if it means "unlabelled"."""
        name = " ".join(name.split())
        if len(name) > _LONGEST_NAME or not name.isprintable():
            raise TremoraError(
                f"A class's name must be printable, and at most {_LONGEST_NAME} characters long."
            )
        return None if not name or self._key(name) in self._unlabelled else name

    def offer(self, name: str) -> None:
        """Add a class for this run, as if it had been there from the start."""
        if name not in self._given:
            self._given.append(name)
            self._replay()

    def take(self, number: int, decision: ReviewDecision) -> None:
        """Apply a decision if it adds, renames or orders classes, or uses a new one as a label."""
        if decision.action in OF_CLASSES or not all(map(self.find, decision.names)):
            self._decisions[number] = decision
            self._apply(decision)

    def drop(self, number: int, standing: Mapping[int, ReviewDecision]) -> None:
        """Take a decision back. Later labels among those `standing` keep a class that it had brought."""
        del self._decisions[number]
        decisions, self._decisions = self._decisions | dict(standing), {}
        self._replay()
        for later in sorted(decisions):
            self.take(later, decisions[later])

    def renamed(self, names: Iterable[str], number: int = -1) -> tuple[str, ...]:
        """Return, sorted, what the classes that decision `number` named are called now."""
        for later, decision in self._decisions.items():
            if later > number and decision.action == "rename":
                names = [decision.to if self._key(n) == self._key(decision.label) else n for n in names]
        return tuple(sorted({known for name in names if (known := self._add(name))}))

    def _replay(self) -> None:
        self.names: list[str] = []
        self.first_names: dict[str, str] = {}
        self.merges: set[str] = set()
        for name in self._given:
            self._add(name)
        for decision in self._decisions.values():
            self._apply(decision)

    def _add(self, name: str) -> str | None:
        if not name or self._key(name) in self._unlabelled:
            return None
        if known := self.find(name):
            return known
        self.names.append(name)
        self.first_names[name] = name + "′" * (name in self.first_names.values())
        self.ever[self.first_names[name]] = None
        return name

    def _apply(self, decision: ReviewDecision) -> None:
        if decision.action == "order":
            first = dict.fromkeys(filter(None, map(self.find, decision.labels)))
            self.names = [*first, *(name for name in self.names if name not in first)]
        elif decision.action != "rename":
            for name in decision.names:
                self._add(name)
        elif old := self.find(decision.label):
            at, first_name = self.names.index(old), self.first_names.pop(old)
            del self.names[at]
            if decision.to and self.find(decision.to):
                self.merges.add(decision.id)
            elif decision.to:
                self.names.insert(at, decision.to)
                self.first_names[decision.to] = first_name
