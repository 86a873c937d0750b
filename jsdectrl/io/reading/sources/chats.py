"""Telegram, Slack and Discord."""

from polars import coalesce, col, when

from jsdectrl.io.reading.sources.markup import from_entities, from_markdown
from jsdectrl.io.reading.sources.source import Source, joined

# Each chat numbers its own messages. `date` is the exporting computer's local time.
TELEGRAM = Source(
    "Telegram",
    ["id type date from_id", "id type date_unixtime"],
    {
        "user": ["from_id", "from"],
        "time": ["date_unixtime", "date"],
        "post_id": [joined("chat.id", "id").alias("id")],
        "parent": [
            when(col("reply_to_peer_id").is_null())
            .then(joined("chat.id", "reply_to_message_id"))
            .alias("reply_to_message_id")
        ],
        "text": ["text"],
    },
    evidence=col("type").is_in(["message", "service"]),
    notice=col("type") != "message",
    markup=from_entities,
    columns={"chat": col("chat.name")},
)

# An export has a folder for each channel, in which a message's time is also its id.
_channel = coalesce("channel", col("file").str.extract(r"([^/]+)/[^/]+$"))
_SLACK_POSTS = ["thread_broadcast", "reply_broadcast", "file_share", "file_comment"]
_SLACK_POSTS += ["me_message", "bot_message"]
SLACK = Source(
    "Slack",
    ["type ts text"],
    {
        "user": [coalesce("user", "bot_id", "comment.user", "username")],
        "time": ["ts"],
        "post_id": [joined(_channel, "ts").alias("ts")],
        "parent": [
            when(col("thread_ts") != col("ts"))
            .then(joined(_channel, "thread_ts"))
            .alias("thread_ts")
        ],
        "to": ["parent_user_id"],
        "text": ["text"],
    },
    evidence=(col("type") == "message") & col("ts").str.contains(r"^\d{10}\.\d{6}$"),
    notice=(col("type") != "message") | col("subtype").is_in(_SLACK_POSTS).not_(),
    markup=from_markdown,
    columns={"channel": _channel},
)

# DiscordChatExporter names the types of message that the API numbers.
_DISCORD_POSTS = ["Default", "Reply", "0", "19"]
_DISCORD_DELETED = ("456226577798135808",)
DISCORD = Source(
    "Discord",
    [
        f"id type timestamp content author.id {more}"
        for more in ("channel.id", "author.discriminator", "isPinned", "mention_everyone")
    ],
    {
        "user": ["author.id"],
        "time": ["timestamp"],
        "post_id": ["id"],
        "parent": [
            when(col("type").is_in(["Reply", "19"]))
            .then(coalesce("reference.messageId", "message_reference.message_id"))
            .alias("the message replied to")
        ],
        "to": ["referenced_message.author.id"],
        "text": ["content"],
    },
    evidence=col("type").is_in(_DISCORD_POSTS),
    notice=col("type").is_in(_DISCORD_POSTS).not_(),
    markup=from_markdown,
    deleted=_DISCORD_DELETED,
    columns={"channel": col("channel.name")},
)
DISCORD_CSV = Source(
    "Discord, as CSV",
    ["AuthorID Author Date Content Attachments"],
    {"user": ["AuthorID"], "time": ["Date"], "text": ["Content"]},
    # The CSV has no types, and gives notices these fixed words.
    notice=col("Content").is_in(
        [
            "Joined the server.",
            "Pinned a message.",
            "Started a thread.",
            "Changed the channel icon.",
        ]
    ),
    markup=from_markdown,
    deleted=_DISCORD_DELETED,
)
DISCORD_PACKAGE = Source(
    "Discord data package",
    ["ID Timestamp Contents Attachments"],
    {"time": ["Timestamp"], "text": ["Contents"]},
    markup=from_markdown,
    one_author=True,
)

CHATS = TELEGRAM, SLACK, DISCORD, DISCORD_CSV, DISCORD_PACKAGE
