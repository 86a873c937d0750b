"""A small generated log that comes with the package. No person wrote any of it."""

from pathlib import Path


def example_log(*, later: bool = False) -> Path:
    """The path of a generated log to try things on: 60 users in two camps, who post for 45 days.

    Its columns are time, user, opinion and to. The command calls it `example`.

    Args:
        later: The posts of the day after, for a live controller. They are `example-later`.
    """
    return Path(__file__).with_name("generated_later_posts.csv" if later else "generated_posts.csv")
