"""Reddit, Mastodon, Bluesky and Stack Exchange."""

import polars as pl
from polars import coalesce, col, when

from jsdectrl.io.reading.sources.markup import from_html, from_markdown
from jsdectrl.io.reading.sources.source import Source

# Reddit's names never change, and lists of users hold names, so the name is the id. The account's
# number, which old dumps lack, joins the rows that spell it otherwise.
_name = when(col("author") != "[deleted]").then("author")
_account = col("author_fullname")
_is_submission = col("title").is_not_null() & col("parent_id").is_null() & col("body").is_null()
_reddit_id = when(_is_submission).then(pl.lit("t3_")).otherwise(pl.lit("t1_"))


def _unless_removed(header: str) -> pl.Expr:
    return when(~col(header).is_in(["[deleted]", "[removed]"])).then(header)


REDDIT = Source(
    "Reddit",
    [f"author created_utc {more}" for more in ("subreddit", "parent_id", "body", "title")],
    {
        "user": [
            when(_account.str.starts_with("t2_"))
            .then(_name.drop_nulls().first().over(_account))
            .otherwise(_name)
            .alias("author")
        ],
        "time": ["created_utc"],
        "post_id": [(_reddit_id + col("id").str.replace(r"^t\d_", "")).alias("id")],
        "parent": ["parent_id"],
        "text": [
            when(col("body").is_not_null())
            .then(_unless_removed("body"))
            .otherwise(
                pl.concat_str(
                    "title", _unless_removed("selftext"), separator="\n", ignore_nulls=True
                )
            )
        ],
    },
    prefixes=("", "data."),
    markup=from_markdown,
    ignored=("score", "name"),
)

MASTODON = Source(
    "Mastodon",
    ["created_at content in_reply_to_account_id", "created_at content account.acct"],
    {
        "user": ["account.id", "account.acct"],
        "time": ["created_at"],
        "post_id": ["id"],
        "parent": ["in_reply_to_id"],
        "to": ["in_reply_to_account_id"],
        "text": [coalesce("content", "reblog.content")],
    },
    notice=coalesce("created_at", "content").is_null(),
    markup=from_html,
)
MASTODON_ARCHIVE = Source(
    "Mastodon archive",
    ["type actor published object.content", "type actor published object"],
    {
        "user": ["actor"],
        "time": ["published"],
        "post_id": [coalesce("object.id", "id")],
        "parent": ["object.inReplyTo"],
        "to": [col("object.inReplyTo").str.extract(r"^(.+)/statuses/")],
        "text": ["object.content"],
    },
    evidence=col("type").is_in(["Create", "Announce"]),
    notice=col("type").is_in(["Create", "Announce"]).not_(),
    markup=from_html,
    ignored=("to",),
)


def _did(uri: str) -> pl.Expr:
    return col(uri).str.extract(r"^at://([^/]+)")


# A post's own time is what its client claims. `time_us` is when the network saw it.
JETSTREAM = Source(
    "Bluesky Jetstream",
    ["did time_us"],
    {
        "user": ["did"],
        "time": ["commit.record.createdAt", "time_us"],
        "post_id": [pl.format("at://{}/app.bsky.feed.post/{}", "did", "commit.rkey")],
        "parent": ["commit.record.reply.parent.uri"],
        "to": [_did("commit.record.reply.parent.uri")],
        "text": ["commit.record.text"],
    },
    notice=col("commit.collection").ne_missing("app.bsky.feed.post")
    | col("commit.operation").ne_missing("create"),
)
BLUESKY = Source(
    "Bluesky",
    ["uri author.did record.createdAt"],
    {
        "user": ["author.did"],
        "time": ["record.createdAt"],
        "post_id": ["uri"],
        "parent": ["record.reply.parent.uri"],
        "to": [_did("record.reply.parent.uri")],
        "text": ["record.text"],
    },
    prefixes=("", "post."),
)

# Posts and comments are numbered apart. The API names the same fields in its own way.
_is_comment = coalesce("PostId", "comment_id").is_not_null()
_se_id = coalesce("Id", "comment_id", "answer_id", "question_id")
STACK_EXCHANGE = Source(
    "Stack Exchange",
    [
        "CreationDate PostTypeId",
        "CreationDate OwnerUserId Score",
        "CreationDate OwnerUserId Body",
        "CreationDate PostId Score Text",
    ],
    {
        "user": [coalesce("OwnerUserId", "UserId")],
        "time": ["CreationDate"],
        "post_id": [when(_is_comment).then("comment " + _se_id).otherwise(_se_id).alias("Id")],
        "parent": [
            coalesce("ParentId", "PostId", when(col("answer_id").is_not_null()).then("question_id"))
        ],
        "text": [coalesce("Body", "Text", "Title")],
    },
    # Beside questions and answers, the table of posts holds the wikis of tags and of elections.
    notice=col("PostTypeId").is_in(["1", "2"]).not_(),
    markup=from_html,
    ignored=("score",),
    deleted=("-1",),
)

SOCIAL = REDDIT, MASTODON, MASTODON_ARCHIVE, JETSTREAM, BLUESKY, STACK_EXCHANGE
