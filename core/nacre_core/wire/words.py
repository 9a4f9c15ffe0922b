"""Amounts as people read them, on the command line and in the console."""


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


def sharing_a_disk(names: list[str]) -> str:
    which = f"{', '.join(names[:-1])} and {names[-1]}"
    return f"{which} share one disk. If it fails, they are all lost at once."
