"""One conversation, as each platform would export it, gives one log."""

import html
import json
from datetime import UTC, datetime

import pandas as pd
import polars as pl
import pytest

import jsdectrl as jc
from tests.reading.helpers import addressees, authors, lines, read, skipped, times, warned, write

START = 1_710_000_000
# Each post's number, author and parent.
POSTS = [(0, 1, None), (1, 2, 0), (2, 3, 1), (3, 1, None), (4, 3, 3), (5, 2, 4)]
AUTHOR = {post: user for post, user, _ in POSTS}
WORDS = "I love this & that"


def unix(post):
    return START + 600 * post


def stamp(post, pattern="%Y-%m-%dT%H:%M:%S.000Z", hours=0):
    return datetime.fromtimestamp(unix(post) + 3600 * hours, UTC).strftime(pattern)


def reply(parent, **fields):
    """Fields that only a reply has, each a function of the parent."""
    return {} if parent is None else {key: value(parent) for key, value in fields.items()}


def snowflake(post):
    return str((1000 * unix(post) - 1288834974657) << 22)


def reddit():
    def row(post, user):
        # Submissions and comments are numbered apart, so their ids collide.
        own = {"id": "ab"[post // 3] if post % 3 == 0 else "ab"[post % 3 - 1] + "x" * (post > 3)}
        return own | {
            "author": f"u{user}",
            "created_utc": str(unix(post)),
            "subreddit": "demo",
            "score": 99,
        }

    def name(post):
        return ("t1_" if post % 3 else "t3_") + row(post, 0)["id"]

    body = "&gt; I hate it\n\nI **love** [this](https://x.example/bad) &amp; that"
    comments = [row(p, u) | {"parent_id": name(to), "body": body} for p, u, to in POSTS if p % 3]
    comments.append(comments[0] | {"id": "z", "author": "[deleted]", "body": "[deleted]"})
    submissions = [row(p, u) | {"title": WORDS, "selftext": "[removed]"} for p, u, _ in POSTS[::3]]
    return {"RC_2024-03": lines(comments), "RS_2024-03": lines(submissions)}


def tweets_v1():
    return [
        {
            "created_at": stamp(post, "%a %b %d %H:%M:%S +0000 %Y"),
            "id_str": snowflake(post),
            "text": "I lo…",
            "extended_tweet": {"full_text": html.escape(WORDS)},
            "source": "web",
            "user": {"id_str": f"{user}", "screen_name": f"n{post}", "created_at": stamp(-9)},
        }
        | reply(to, in_reply_to_status_id_str=snowflake, in_reply_to_user_id_str=AUTHOR.get)
        for post, user, to in POSTS
    ]


def tweets_v2():
    def referenced(parent):
        return [
            {"type": "quoted", "id": snowflake(0)},
            {"id": snowflake(parent), "type": "replied_to"},
        ]

    return [
        {
            "id": snowflake(post),
            "text": WORDS,
            "author_id": f"{user}",
            "edit_history_tweet_ids": ["1"],
        }
        | reply(to, referenced_tweets=referenced)
        for post, user, to in POSTS
    ]


def twitter_pages():
    tweets, includes = tweets_v2(), {"users": [{"id": "9", "created_at": stamp(-9)}]}
    pages = [{"data": part, "includes": includes} for part in (tweets[:4], tweets[3:])]
    return [*pages, {"meta": {"result_count": 0}}]


def statuses():
    return [
        {
            "id": f"{post}",
            "created_at": stamp(post),
            "content": "<p>I <b>love</b> this &amp; that</p>",
            "account": {"id": f"{user}", "acct": "same", "created_at": stamp(-9)},
            "in_reply_to_account_id": None,
        }
        | reply(to, in_reply_to_id=str, in_reply_to_account_id=lambda p: str(AUTHOR[p]))
        for post, user, to in POSTS
    ]


def uri(post):
    return f"at://did:plc:{AUTHOR[post]}/app.bsky.feed.post/k{post}"


def record(post, parent):
    return {"createdAt": stamp(post), "text": WORDS} | reply(
        parent, reply=lambda p: {"parent": {"uri": uri(p)}}
    )


def jetstream():
    def event(post, user, to, collection="app.bsky.feed.post", operation="create"):
        commit = {"operation": operation, "collection": collection, "rkey": f"k{post}"}
        head = {"did": f"did:plc:{user}", "time_us": 10**6 * (unix(post) + 2), "kind": "commit"}
        return head | {"commit": commit | {"record": record(post, to)}}

    notices = [event(1, 7, None, "app.bsky.feed.like"), event(1, 2, 0, operation="update")]
    notices.append({"did": "did:plc:8", "time_us": 10**6 * START, "kind": "identity"})
    return lines(notices + [event(*post) for post in POSTS])


def telegram(posts, first=0):
    messages = [
        {
            "id": post - first + 2,
            "type": "message",
            "date": stamp(post, "%Y-%m-%dT%H:%M:%S", hours=3),
            "date_unixtime": f"{unix(post)}",
            "from": "Alex" if post else None,
            "from_id": f"user{user}",
            "text": ["I ", {"type": "bold", "text": "love"}, " this & that"] if post % 2 else WORDS,
        }
        | reply(to, reply_to_message_id=lambda parent: parent - first + 2)
        for post, user, to in posts
    ]
    joined = {"id": 1, "type": "service", "date": stamp(-1), "actor_id": "user9", "text": ""}
    return {
        "name": f"Chat {first}",
        "type": "private_group",
        "id": first,
        "messages": [joined, *messages],
    }


def slack():
    def ts(post):
        return f"{unix(post)}.000200"

    messages = [
        {"type": "message", "user": f"U{user}", "ts": ts(post), "thread_ts": ts(post)}
        | {"text": "<@U1> I *love* <https://x.example|this> &amp; that"}
        | reply(to, thread_ts=ts, parent_user_id=lambda parent: f"U{AUTHOR[parent]}")
        for post, user, to in POSTS
    ]
    joined = {"type": "message", "subtype": "channel_join", "user": "U9", "ts": ts(0), "text": "hi"}
    return {
        "users.json": [{"id": "U1", "name": "ann", "updated": START}],
        "channels.json": [{"id": "C1", "name": "general", "created": START, "creator": "U1"}],
        "integration_logs.json": [{"user_id": "U1", "date": f"{START}", "change_type": "added"}],
        "canvases.json": [],
        "general/2024-03-09.json": [joined, *messages[:3]],
        "random/2024-03-09.json": messages[3:],
    }


def discord(kinds, key, inner, **more):
    def message(post, user, kind):
        author = {"id": f"{user}", "name": "Alex", "discriminator": "0000"}
        head = {
            "id": f"{post}",
            "type": kind,
            "timestamp": stamp(post, "%Y-%m-%dT%H:%M:%S-05:00", -5),
        }
        return head | {"content": "I __love__ this & that <:sad:12>", "author": author} | more

    messages = [
        message(post, user, kinds[to is not None]) | reply(to, **{key: lambda p: {inner: f"{p}"}})
        for post, user, to in POSTS
    ]
    return [*messages, message(7, 9, kinds[2]), message(8, 456226577798135808, kinds[0])]


def stack_exchange():
    def xml(tag, rows):
        cells = (
            " ".join(f'{key}="{html.escape(str(v))}"' for key, v in row.items()) for row in rows
        )
        return (
            f'<?xml version="1.0"?>\n<{tag}>\n'
            + "".join(f"<row {c} />\n" for c in cells)
            + f"</{tag}>"
        )

    body = "<blockquote>I hate it</blockquote><p>I love this &amp; that</p>"
    body += "<pre><code>kill</code></pre>"
    posts = [
        {"Id": p, "PostTypeId": 1 + (to is not None), "CreationDate": stamp(p)[:-1], "Score": 50}
        | {"Body": body, "OwnerUserId": user}
        | reply(to, ParentId=str)
        for p, user, to in POSTS
        if p % 3 < 2
    ]
    posts += [{"Id": 8, "PostTypeId": 5, "CreationDate": stamp(1)[:-1], "OwnerUserId": -1}]
    posts += [{"Id": 9, "PostTypeId": 1, "CreationDate": stamp(1)[:-1], "OwnerDisplayName": "gone"}]
    comments = [
        {
            "Id": p // 3,
            "PostId": to,
            "Score": 0,
            "Text": WORDS,
            "CreationDate": stamp(p)[:-1],
            "UserId": user,
        }
        for p, user, to in POSTS[2::3]
    ]
    votes = [{"Id": 1, "PostId": 1, "VoteTypeId": 2, "CreationDate": stamp(0)}]
    users = [{"Id": 1, "Reputation": 5, "CreationDate": stamp(-9), "DisplayName": "ann"}]
    tables = {"Posts": posts, "Comments": comments, "Votes": votes, "Users": users}
    return {f"{name}.xml": xml(name.lower(), rows) for name, rows in tables.items()}


DISCORD_EXPORT = discord(("Default", "Reply", "GuildMemberJoin"), "reference", "messageId")
FEED = [
    {
        "post": {
            "uri": uri(p),
            "author": {"did": f"did:plc:{user}", "createdAt": stamp(-9)},
            "record": record(p, to),
        }
    }
    for p, user, to in POSTS
]
CHATS = {"list": [telegram(POSTS[:3]), telegram([], 9) | {"messages": []}, telegram(POSTS[3:], 3)]}
# The source's name, how it writes a user's id, the rows that are no posts, and the files.
EXPORTS = {
    "Reddit": ("Reddit", "u", 1, reddit()),
    "v1.1 stream": (
        "Twitter/X API v1.1",
        "",
        1,
        {"s": lines([{"limit": {"track": 5}}, *tweets_v1()])},
    ),
    "v1.1 search": (
        "Twitter/X API v1.1",
        "",
        0,
        {"s": {"statuses": tweets_v1(), "search_metadata": {}}},
    ),
    "v1.1 by pandas": ("Twitter/X API v1.1", "", 0, {"s": pd.json_normalize(tweets_v1()).to_csv()}),
    "v2 pages": ("Twitter/X API v2", "", 2, {"s": lines(twitter_pages())}),
    "v2 pages in an array": ("Twitter/X API v2", "", 2, {"s": twitter_pages()}),
    "v2 pages, indented": (
        "Twitter/X API v2",
        "",
        2,
        {"s": "".join(json.dumps(p, indent=1) for p in twitter_pages())},
    ),
    "v2 by pandas": ("Twitter/X API v2", "", 0, {"s": pd.DataFrame(tweets_v2()).to_csv()}),
    "Mastodon pages": ("Mastodon", "", 0, {"s": lines([statuses()[:3], statuses()[3:]])}),
    "Mastodon by pandas": ("Mastodon", "", 0, {"s": pd.DataFrame(statuses()).to_csv()}),
    "Jetstream": ("Bluesky Jetstream", "did:plc:", 3, {"s": jetstream()}),
    "Bluesky feed": ("Bluesky", "did:plc:", 0, {"s": {"feed": FEED, "cursor": "c"}}),
    "Telegram chat": (
        "Telegram",
        "user",
        1,
        {"result.json": telegram(POSTS), "photos/a.jpg": b"\xff"},
    ),
    "Telegram account": ("Telegram", "user", 2, {"result.json": {"about": "", "chats": CHATS}}),
    "Slack": ("Slack", "U", 1, slack()),
    "Discord export": (
        "Discord",
        "",
        2,
        {"s": {"channel": {"id": "5"}, "messages": DISCORD_EXPORT}},
    ),
    "Discord API": (
        "Discord",
        "",
        2,
        {"s": discord((0, 19, 7), "message_reference", "message_id", channel_id="5")},
    ),
    "Stack Exchange": ("Stack Exchange", "", 2, stack_exchange()),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_every_export_gives_the_same_conversation(tmp_path, export):
    name, prefix, others, files = EXPORTS[export]
    scored = set()
    log = read(write(tmp_path, files), sentiment=lambda text: scored.add(" ".join(text.split())))
    assert (log.reading["known_source"], warned(log)) == (name, "")
    assert times(log) == [unix(post) for post in AUTHOR]
    assert authors(log) == [f"{prefix}{user}" for user in AUTHOR.values()]
    assert addressees(log) == [None if to is None else f"{prefix}{AUTHOR[to]}" for *_, to in POSTS]
    assert (scored, sum(skipped(log).values()), len(log.ids)) == ({WORDS}, others, 3)


@pytest.mark.parametrize("make", [list, pl.DataFrame, pd.DataFrame])
def test_sources_are_recognised_in_memory_too(make):
    log = read(make(tweets_v2()[::-1]))
    assert addressees(log) == [None, "1", "2", None, "1", "3"]


def test_a_channel_or_a_chat_can_be_chosen(tmp_path):
    assert authors(read(write(tmp_path / "s", slack()), where={"channel": "random"})) == [
        "U1",
        "U3",
        "U2",
    ]
    assert len(read(write(tmp_path / "t", {"r": {"chats": CHATS}}), where={"chat": "Chat 3"})) == 3


def test_named_and_added_columns_go_before_a_sources_own():
    tweets = [tweet | {"sentiment": 0.25} for tweet in tweets_v1()]
    log = read(tweets, user="user.screen_name", to="-")
    assert (len(log.ids), log.network, set(log.events.marks)) == (6, None, {0.25})


def test_a_twitter_archive_is_one_user_who_may_answer_others(tmp_path):
    tweets = [
        {"tweet": {key: cell for key, cell in tweet.items() if key != "user"} | {"full_text": "a"}}
        for tweet in tweets_v1()[2:5]
    ]
    files = {
        "data/tweets.js": "window.YTD.tweets.part0 = " + json.dumps(tweets[:2]),
        "data/tweets-part1.js": "window.YTD.tweets.part1 = " + json.dumps(tweets[2:]),
        "data/account.js": 'window.YTD.account.part0 = [{"account": {"createdAt": "2019-12-02"}}]',
        "assets/js/main.js": "!function(e){var t={};\n}(1, 2);",
    }
    log = read(write(tmp_path, files))
    assert (authors(log), addressees(log), warned(log)) == (["0"] * 3, ["2", None, "0"], "")


def test_personal_archives_of_mastodon_and_discord(tmp_path):
    def note(post, parent):
        fields = {
            "id": f"https://a.example/u/me/statuses/{post}",
            "inReplyTo": parent,
            "content": "<p>a</p>",
        }
        head = {"type": "Create", "actor": "https://a.example/u/me", "published": stamp(post)}
        return head | {"to": ["https://www.w3.org/ns/activitystreams#Public"], "object": fields}

    outbox = {
        "type": "OrderedCollection",
        "orderedItems": [note(0, None), note(1, "https://b.example/u/bo/statuses/7")],
    }
    log = read(write(tmp_path / "m", {"outbox.json": outbox}))
    assert addressees(log) == [None, "https://b.example/u/bo"]
    package = "ID,Timestamp,Contents,Attachments\n" + f"1,{stamp(0)},hi,\n2,{stamp(1)},ho,\n"
    log = read(
        write(
            tmp_path / "d",
            {"messages/c1/messages.csv": package, "messages/c1/channel.json": {"id": "1"}},
        )
    )
    assert (authors(log), warned(log)) == (["0", "0"], "")


def test_discord_as_csv_takes_ids_over_names(tmp_path):
    rows = [f'"{user}","Alex","{stamp(post)}","hi","",""' for post, user, _ in POSTS]
    rows.append(f'"9","Bo","{stamp(1)}","Joined the server.","",""')
    text = "\n".join(["AuthorID,Author,Date,Content,Attachments,Reactions", *rows])
    assert read(write(tmp_path, {"s": text})).ids == ("1", "2", "3")


ROWS = [(1, 2, 3, START), (2, 3, 1, START + 1), (3, 1, -1, START + 2)]


@pytest.mark.parametrize(
    ("first_line", "posts", "users", "marks"),
    [
        ("% asym multisigned", 3, 3, [3, 1, -1]),
        ("% asym positive", 5, 3, None),
        ("% sym dynamic", 2, 3, None),
        ("% bip unweighted", 3, 3, None),
    ],
)
def test_konect_says_what_its_columns_mean(tmp_path, first_line, posts, users, marks):
    rows = [(u, v, abs(w) if "positive" in first_line else w, t) for u, v, w, t in ROWS]
    text = f"{first_line}\n% 3 3 3\n" + "".join("{} {}\t{} {}\n".format(*row) for row in rows)
    log = read(
        write(tmp_path, {"out.demo": text, "README.demo": "A, b\n", "meta.demo": "code: DE\n"})
    )
    assert (log.reading["known_source"], len(log), len(log.ids), warned(log)) == (
        "KONECT",
        posts,
        users,
        "",
    )
    assert (log.network is None) == ("bip" in first_line)
    assert (log.events.marks is None) if marks is None else log.events.marks.tolist() == marks


def test_snap_is_known_by_name_and_suspected_by_shape(tmp_path):
    temporal = "".join(f"{u} {v} {t}\n" for u, v, _, t in ROWS)
    signed = "".join("{},{},{},{}\n".format(*row) for row in ROWS)
    write(
        tmp_path, {"sx-demo.txt": temporal, "other.txt": temporal, "soc-sign-bitcoinx.csv": signed}
    )
    named, other = read(tmp_path / "sx-demo.txt"), read(tmp_path / "other.txt")
    assert addressees(named) == addressees(other) == ["2", "3", "1"]
    assert not warned(named) and "--columns" in warned(other)
    assert named.reading["options"] == {"columns": "user,to,time"}
    assert read(tmp_path / "soc-sign-bitcoinx.csv").events.marks.tolist() == [3, 1, -1]
    assert read(tmp_path / "other.txt", columns="user,-,time").network is None


def test_easytpp_keeps_the_sequences_of_its_splits_apart(tmp_path):
    rows = [
        {"seq_idx": k, "time_since_start": [0, 1.5 + k], "type_event": [k, 2]} for k in range(2)
    ]
    write(tmp_path, {"train.json": lines(rows), "test.json": rows[:1]})
    pl.DataFrame(rows, strict=False).write_parquet(tmp_path / "dev.parquet")
    assert (len(read(tmp_path)), read(tmp_path).reading["sequences"]) == (10, 5)
    assert times(read(tmp_path, where={"split": "train"})) == [0, 0, 1.5, 2.5]
    with pytest.raises(jc.InputError, match="differ in length"):
        read([rows[0] | {"type_event": [1]}])


def test_a_table_that_only_resembles_a_source_is_read_as_it_stands():
    log = read({"user": ["a", "b"], "ts": [1, 2], "type": ["post", "message"], "text": ["x", "y"]})
    assert (len(log), log.reading["known_source"]) == (2, None)
    row = {"user": "a", "stamp": "2024-01-01", "items": [{"time": 3}, {"time": 4}]}
    assert len(read([row, row], time="stamp")) == 2


@pytest.mark.parametrize(
    ("zone", "hours"), [("+0530", 5.5), (530, 5.5), (-500, -5), (0, 0), ("CET", 1)]
)
def test_twint_gives_local_times_with_their_zone(zone, hours):
    local = {
        "date": stamp(0, "%Y-%m-%d", hours),
        "time": stamp(0, "%H:%M:%S", hours),
        "timezone": zone,
    }
    tweet = {"conversation_id": 1, "user_id": 1, "username": "a", "tweet": "hi"}
    log = read([tweet | local | {"reply_to": "[{'screen_name': 'b', 'name': 'B', 'id': '2'}]"}])
    assert (times(log), addressees(log)) == ([START], ["2"])


def test_whole_numbers_that_pandas_gave_a_point_are_the_same_types_and_ids():
    posts = {"Id": ["1", "2"], "PostTypeId": ["1.0", "2.0"], "ParentId": ["", "1.0"]}
    log = read(posts | {"OwnerUserId": ["5.0", "6.0"], "CreationDate": [stamp(0), stamp(1)]})
    assert (authors(log), addressees(log)) == (["5", "6"], [None, "5"])
