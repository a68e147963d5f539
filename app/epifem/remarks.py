"""Remarks, which are the notes on changes to the input that are too small to be warnings.

A note is a plain sentence on its way through meshes, checkpoints and ranks. So a remark is known by
its last words, and a result takes it out of its warnings, for the report to show.
"""

# A change to less than this share of the habitat or of a road is a trifle. It is a tenth of the
# default accuracy. Less warns of more, and more often needlessly.
_TRIFLE = 1e-4
_LAST_WORDS = " That is too little to matter."


def weighed(note: str, share: float, advice: str = "") -> str:
    """Return a `note` on a change to a `share` of the whole: as a remark, or else with `advice`."""
    if share < _TRIFLE:
        return note + _LAST_WORDS
    return f"{note} {advice}".rstrip()


def is_remark(note: str) -> bool:
    """Tell whether a `note` is about a trifle."""
    return note.endswith(_LAST_WORDS)
