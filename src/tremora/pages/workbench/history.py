"""A review's decisions in words, and which one a tab's Undo takes back."""

from tremora.explore.labels import Labels, Standing


class History:
    """A tab undoes its own decisions. A tab opened since a restart goes on to those of the closed ones."""

    def __init__(self, labels: Labels) -> None:
        self._labels = labels
        self._earlier_tabs = {standing.decision.tab for standing in labels.standing()}
        self._returned_tabs: set[str] = set()
        self._at_start = labels.n_decisions

    def undoable(self, tab: str) -> Standing | None:
        inherits = tab not in self._earlier_tabs
        if not inherits:
            self._returned_tabs.add(tab)
        for standing in self._labels.standing():
            author = standing.decision.tab
            abandoned = standing.number < self._at_start and author not in self._returned_tabs
            if author == tab or (inherits and abandoned):
                return standing
        return None

    def describe(self, standing: Standing) -> str:
        """Return a phrase that can follow "Undid"."""
        number, decision, positions = standing
        classes = self._labels.class_list
        if len(positions) == 1:
            events = f"event {self._labels.events[positions[0]].id}"
        else:
            events = f"{len(positions):,} events"
        match decision.action:
            case "label" if decision.names:
                names = classes.renamed(decision.names, number) or decision.names
                return f"labelling {events} as {', '.join(names)}"
            case "label":
                return f"marking {events} as unknown"
            case "rename" if not decision.to:
                return f"removing the class {decision.label}"
            case "rename" if decision.id in classes.merges:
                return f"merging {decision.label} into {decision.to}"
            case "rename":
                return f"renaming {decision.label} to {decision.to}"
            case "class":
                return f"adding the class {decision.label}"
            case "order":
                return "reordering the classes"
            case "note":
                return f"the note on {events}"
        verbs = {"reject": "rejecting", "skip": "skipping", "move": "moving", "add": "adding"}
        return f"{verbs[decision.action]} {events}"
