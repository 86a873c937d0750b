"""Small generated logs that come with the package. No person wrote any of them."""

from pathlib import Path
from typing import Literal

from jsdectrl.errors import InputError

Example = Literal["camps", "forum"]
_PREFIXES = {"camps": "generated", "forum": "generated_forum"}


def example_log(name: Example = "camps", *, later: bool = False) -> Path:
    """The path of a generated log to try things on, with the columns time, user, opinion and to.

    Args:
        name: "camps" has 60 users who follow the paper's model for 45 days. The command calls it
            `example`. "forum" has 80 users who come and go over 12 weeks, keep a daily and weekly
            rhythm, and reply to each other. The command calls it `example-forum`.
        later: The posts of the day after, for a live controller. The command adds `-later`.
    """
    if name not in _PREFIXES:
        raise InputError(f'There is no example {name!r:.60}. Choose "camps" or "forum".')
    return Path(__file__).with_name(f"{_PREFIXES[name]}{'_later' * later}_posts.csv")


EXAMPLES = {
    command + "-later" * later: example_log(name, later=later)  # pyright: ignore
    for command, name in (("example", "camps"), ("example-forum", "forum"))
    for later in (False, True)
}
"""Each file by the name that the command takes for it."""
