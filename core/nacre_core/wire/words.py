"""Amounts as people read them, on the command line and in the console."""

from collections.abc import Mapping, Sequence

_NAMES_MAX = 8
_SHARED_DISKS_MAX = 3


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1024 or unit == "TiB":
            break
        count /= 1024
    return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    """Rounded up, so that "within" stays true."""
    for noun, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds > 2 * length:
            return counted(int(-(-seconds // length)), noun)
    return counted(int(max(seconds, 0)) + 1, "second")


def some(names: Sequence[str]) -> str:
    """All of them, or the first few of many."""
    if len(names) > _NAMES_MAX:
        names = [*names[:3], f"{len(names) - 3:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def shared_disks(groups: Sequence[Sequence[str]]) -> list[str]:
    """A sentence for each of the first few groups of nodes."""
    notes = [
        f"{some(names)} share one disk. If it fails, they are all lost at once."
        for names in groups[:_SHARED_DISKS_MAX]
    ]
    if more := len(groups) - len(notes):
        rest = counted(more, "more disk")
        notes.append(f"Nodes share {rest}. `nacre status --json` names them all.")
    return notes


def period(seconds: float) -> str:
    """In the largest unit that divides it."""
    for noun, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds and not seconds % length:
            return counted(int(seconds // length), noun)
    return "1 second" if seconds == 1 else f"{seconds:g} seconds"


RESTORE_ACTIONS = {
    "restored": "put back",
    "deleted": "came later, and is deleted",
    "left": "came later, and is left",
    "gone": "cannot be put back, since no version from that time is kept",
}


def restore_summary(counts: Mapping[str, int], *, is_plan: bool = False) -> str:
    phrases = {
        "restored": "Files to put back" if is_plan else "Files put back",
        "deleted": "Later files to delete" if is_plan else "Later files deleted",
        "left": "Later files left as they are",
        "gone": "Files whose past is no longer kept",
    }
    told = [f"{text}: {counts[it]:,}." for it, text in phrases.items() if counts.get(it)]
    return " ".join(told) or (
        "There is nothing to put back for that time. A file that was stored after it, even by a "
        "part of a second, needs a later one."
    )


def did_you_mean(name: str) -> str:
    return (
        f"Did you mean {name}? It looks the same, but its accents are stored in another form, "
        "as happens with names from a Mac. Copy it from here."
    )
