"""A small generated log that comes with the package. No person wrote any of it."""

from pathlib import Path

POSTS = Path(__file__).with_name("generated_posts.csv")
LATER_POSTS = Path(__file__).with_name("generated_later_posts.csv")
NAMES = {"example": POSTS, "example-later": LATER_POSTS}
"""What the command calls them."""
