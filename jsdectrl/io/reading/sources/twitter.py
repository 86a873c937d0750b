"""Twitter/X: its APIs, its archives, and the scrapers Twint and snscrape."""

import polars as pl
from polars import coalesce, col, when

from jsdectrl.io.reading.sources.markup import unescaped
from jsdectrl.io.reading.sources.source import Source

_TWEET_TEXT = "extended_tweet.full_text", "note_tweet.text", "full_text", "text"
# Since 2010 a tweet's id holds its time: milliseconds since Twitter's epoch, above 22 other bits.
_id = col("id").cast(pl.Int64, strict=False)
_time_in_id = (when(_id > 2**45).then(_id // 2**22) + 1_288_834_974_657).cast(pl.String)
_TWITTER_TO = "in_reply_to_user_id_str", "in_reply_to_user_id", "in_reply_to_screen_name"
_TWITTER = {
    "time": ["created_at"],
    "post_id": ["id_str", "id", "tweet_id", "status_id"],
    "parent": ["in_reply_to_status_id_str", "in_reply_to_status_id"],
    "to": _TWITTER_TO,
    "text": [coalesce(*_TWEET_TEXT)],
}
_twitter_notice = coalesce("created_at", *_TWEET_TEXT).is_null()

TWITTER_ARCHIVE = Source(
    "Twitter/X archive",
    ["created_at full_text"],
    _TWITTER,
    prefixes=("tweet.",),
    markup=unescaped,
    one_author=True,
)
TWITTER_V1 = Source(
    "Twitter/X API v1.1",
    [
        f"created_at {more}"
        for more in (
            "in_reply_to_status_id",
            "in_reply_to_screen_name",
            "id_str",
            "user.screen_name",
        )
    ],
    _TWITTER | {"user": ["user.id_str", "user.id", "user.screen_name", "screen_name"]},
    notice=_twitter_notice,
    markup=unescaped,
    ignored=("source", "name"),
    no_author="Export them again with the field user.",
)
TWITTER_V2 = Source(
    "Twitter/X API v2",
    [
        "id text edit_history_tweet_ids",
        "id text created_at conversation_id",
        "id text author_id",
        "id text created_at public_metrics.like_count",
    ],
    _TWITTER
    | {
        "user": ["author_id", "author.id", "author.username"],
        "time": ["created_at", _time_in_id],
        "parent": [
            "referenced_tweets.replied_to.id",
            col("referenced_tweets")
            .str.extract(r"(\{[^{}]*replied_to[^{}]*)")
            .str.extract(r"""["']id["']:\s*["']?(\d+)"""),
        ],
        "to": ["in_reply_to_user_id", "in_reply_to_user.username", "in_reply_to_username"],
    },
    evidence=coalesce("edit_history_tweet_ids", "referenced_tweets").is_not_null()
    | (col("id").str.contains(r"^\d{17,19}$") & col("created_at").is_not_null()),
    prefixes=("", "data."),
    notice=_twitter_notice,
    markup=unescaped,
    ignored=("source", "name"),
    no_author="Ask the API for the field author_id.",
)
# pandas saves the offset +0530 as 530.
_zone = col("timezone")
_offset = (
    when(_zone.str.contains(r"^([-+]\d\d(:?\d\d)?|[A-Z]{3,4})$"))
    .then(_zone)
    .when(_zone.str.contains(r"^-?\d{1,4}$"))
    .then(_zone.str.replace(r"^(\d)", "+$1").str.replace(r"^(.)(\d{3})$", "${1}0$2"))
    .otherwise(pl.lit(""))
)
TWINT = Source(
    "Twitter/X, by Twint",
    ["conversation_id date time username tweet"],
    {
        "user": ["user_id", "username"],
        "time": [pl.concat_str("date", "time", _offset, separator=" ")],
        "post_id": ["id"],
        "to": [
            col("reply_to").str.extract(rf"""['"]{key}['"]: ['"](\w+)""")
            for key in ("id", "screen_name")
        ],
        "text": ["tweet"],
    },
    markup=unescaped,
)
SNSCRAPE = Source(
    "Twitter/X, by snscrape",
    ["date conversationId renderedContent"],
    {
        "user": ["user.id", "user.username", "username"],
        "time": ["date"],
        "post_id": ["id"],
        "parent": ["inReplyToTweetId"],
        "to": ["inReplyToUser.id", "inReplyToUser.username"],
        "text": ["rawContent", "content"],
    },
    markup=unescaped,
    ignored=("source",),
)

TWITTER = TWITTER_ARCHIVE, TWINT, SNSCRAPE, TWITTER_V1, TWITTER_V2
