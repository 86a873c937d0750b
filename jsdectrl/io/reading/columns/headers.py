"""The headers that each role usually has."""

IGNORE = "-"
# The usual headers of each role, `simplified`, the surest first.
USUAL = {
    "user": "user userid useridstr username uid author authorid authorname screenname "
    "userscreenname handle account accountid sender senderid from fromid fromuser fromuserid "
    "poster rater reviewer reviewerid actor actorid person personid member memberid customer "
    "customerid participant speaker agent node nodeid site src source sourceid name users "
    "benutzer nutzer utilisateur usuario",
    "time": "time timestamp datetime createdat createdutc created createdtime postedat posted "
    "publishedat sentat eventtime posttime timeutc timestamputc date ts t times when unix "
    "unixtime unixts unixtimestamp epoch timestampms timems timeseconds timesec "
    "timeminutes timemin timehours timeh timedays seconds minutes hours days second minute hour "
    "day zeit datum fecha",
    "opinion": "opinion sentiment stance rating polarity sentimentscore opinionscore compound "
    "stars vote mark score value opinions marks",
    "to": "to toid touser touserid replytouser replytouserid inreplytouserid inreplytouseridstr "
    "inreplytoscreenname recipient recipientid receiver receiverid addressee target targetid "
    "ratee rated dst destination",
    "text": "text fulltext body content message tweet tweettext comment review reviewtext",
    "cascade": "cascade cascadeid meme memeid",
    "sequence": "sequence sequenceid seqidx seqid seq realization realisation",
    "count": "count counts postcount nposts numposts eventcount nevents numevents",
    "parent": "parentid parent parentpostid parentcommentid parentmessageid parenttweetid "
    "replytoid replyto inreplytoid inreplyto inreplytostatusid inreplytostatusidstr "
    "inreplytotweetid replytomessageid replytomsgid replytopostid replytostatusid replytotweetid "
    "replytocommentid repliedto repliedtoid",
    "post_id": "id idstr postid commentid messageid msgid tweetid statusid itemid uri name",
}
# The headers of posts' ids are too common to mark a row as the header.
KNOWN = {
    header
    for role, headers in USUAL.items()
    for header in headers.split()
    if role not in ("parent", "post_id")
}
# Headers that may hold counts or sequences, but too often hold something else to be taken for them.
MAYBE = {
    "count": USUAL["count"] + " n num freq frequency posts events tweets messages tweetcount "
    "messagecount ntweets numtweets nmessages nummessages occurrences multiplicity volume",
    "sequence": USUAL["sequence"] + " sequenceindex sequencenumber seqno seqnum run runid trial "
    "trialid episode episodeid replicate replication rep realizationid simulation simid pathid",
}
# In benchmarks of point processes, the kind of event plays the part of the user.
EVENT_TYPES = "type", "typeevent", "eventtype", "event", "kind", "dim", "dimension"
SPLITS = "split", "fold", "subset"
LABELS = "label", "sentimentlabel", "predictedlabel", "prediction", "class"
MEANINGFUL = {*" ".join([*USUAL.values(), *MAYBE.values()]).split(), *EVENT_TYPES, *SPLITS, *LABELS}

Roles = dict[str, list[int]]


def usual(role: str) -> list[str]:
    """A role's usual headers, `simplified`, the surest first."""
    return USUAL[role].split()
