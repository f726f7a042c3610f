//! What a column is for, going by its name in any case or spelling, and by its type.

use crate::mapping::{Declared, Role, column_sql, types};
use crate::pgoutput::Column;

/// What is known of a column, for a table that is to be described.
pub(crate) struct Clues {
    pub(crate) column: Column,
    pub(crate) declared: Declared,
    /// For a status column, the values that its default, its constraints and its rows have.
    pub(crate) words: Vec<String>,
    /// For a status column, how many rows have each value, the most first. Of a large table, only a sample counts.
    pub(crate) counts: Vec<(String, i64)>,
    /// For a status column, its values in the oldest row and in the newest.
    pub(crate) ends: Option<(String, String)>,
    /// The constant that is its default.
    pub(crate) default: Option<String>,
    /// A few of its values.
    pub(crate) samples: Vec<String>,
}

/// Names, best first. One that starts with `*` stands for any with that ending. Those after `|` are only guesses.
pub(in crate::mapping) type Names = &'static str;

pub(in crate::mapping) const TOPIC: Names = "topic *topic *topicname destination *destination destinationname | dest \
    destinationaddress exchange *exchange *exchangename stream streamname eventstream queue *queue *queuename binding \
    bindingname subject target route aggregatetype *eventtype messagetype eventname type kind name channel channelname \
    eventchannel messagechannel entitytype category";
/// Those that name the topic even if some of their values are no legal topics.
pub(in crate::mapping) const SURE_TOPIC: Names = "topic *topic *topicname destination *destination destinationname";
pub(in crate::mapping) const KEY: Names = "messagekey key kafkakey recordkey eventkey msgkey routingkey aggregatekey | aggregateid \
    entityid streamid *aggregateid *key keys";
pub(in crate::mapping) const PARTITION_KEY: Names = "partitionkey orderingkey | shardkey groupkey messagegroupid";
pub(in crate::mapping) const PARTITION: Names = "partition kafkapartition | partitionid partitionnumber";
pub(in crate::mapping) const VALUE: Names =
    "payload value body message *payload | data content *value *body *data *json *content event *event";
pub(in crate::mapping) const HEADERS: Names = "headers *headers | metadata header meta properties attributes";
pub(in crate::mapping) const ID: Names = "id | eventid messageid msgid uuid guid eventuuid messageuuid eventguid";
pub(in crate::mapping) const CREATED_AT: Names = "createdat insertedat created createdon createddate creationtime | occurredat occurredon \
    timestamp added addedat addedon queuedat queuedon enqueuedat enqueuedon insertedon createtime createdtime";
/// Times that every row has from its insert on, and that still do not tell when that was.
const OTHER_TIMES: Names = "*updatedat *updatedon updated *modifiedat *modifiedon *modified *until expiresat expireat expiry \
    *attemptat *retryat";
pub(in crate::mapping) const STATUS: Names = "status state *status *state statusname statename";
pub(in crate::mapping) const ATTEMPTS: Names =
    "attempts attempt retries retrycount attemptcount tries | *attempts *retries";
pub(in crate::mapping) const ERROR: Names = "lasterror error errormessage lasterrormessage failurereason";
pub(in crate::mapping) const DUE: Names = "availableat availableon scheduledat scheduledfor scheduledtime notbefore deliverat deliverafter \
    sendat sendafter runat runafter dueat duedate visibleat visibleafter processat processafter publishat publishafter executeat \
    executeafter delayuntil delayeduntil";

/// How the words for each stage of a row begin.
pub(in crate::mapping) const WAITING: &str =
    "pending new created ready queued waiting scheduled unsent unpublished unprocessed init open todo";
pub(in crate::mapping) const CLAIMED: &str = "sending processing inprogress inprocess inflight intransit claim lock lease \
    publishing dispatching delivering relaying running started picked reserved taken acquired working";
pub(in crate::mapping) const RETRYING: &str = "retry resend resubmit";
pub(in crate::mapping) const CANCELLED: &str = "cancel expired discarded skipped ignored rejected archived deleted";
pub(in crate::mapping) const SENT: &str =
    "sent dispatched processed delivered relayed complet succe done finished handled acked confirmed published";
pub(in crate::mapping) const FAILED: &str = "dead givenup abandoned parked fail error";

pub(in crate::mapping) fn plain(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|character| character.to_ascii_lowercase()).collect()
}

/// The first of `items` that has one of a stage's words, by the order of those.
pub(in crate::mapping) fn at_stage<'a, T>(
    stage: &str,
    items: impl Iterator<Item = &'a T> + Clone,
    name: fn(&T) -> &str,
) -> Option<&'a T> {
    stage.split_whitespace().find_map(|word| items.clone().find(|item| is_at_stage(word, name(item))))
}

pub(in crate::mapping) fn is_at_stage(stage: &str, name: &str) -> bool {
    stage.split_whitespace().any(|word| plain(name).trim_start_matches("is").starts_with(word))
}

/// The column that tells events apart: by its name, or a random UUID, or else the whole of the primary key.
pub(in crate::mapping) fn find_id(all: &[Clues]) -> Option<(&Clues, bool)> {
    let is_random = |clues: &&Clues| {
        let is_call = |default: &String| default.contains("uuid") && default.ends_with("()");
        clues.declared.default.as_ref().is_some_and(is_call) && !clues.declared.is_generated
    };
    let key: Vec<&Clues> = all.iter().filter(|clues| clues.declared.is_in_primary_key).collect();
    let whole_key = key.first().copied().filter(|first| key.len() == 1 && !first.declared.is_generated);
    find(ID, all, |_| true).or_else(|| Some((all.iter().find(is_random).or(whole_key)?, false)))
}

/// The time of a row's insert: by its name, or one that the clock fills in, or else one that every row must have.
pub(in crate::mapping) fn find_created_at(all: &[Clues]) -> Option<(&Clues, bool)> {
    let is_other = |clues: &Clues| clues.is_named(DUE) || clues.is_named(OTHER_TIMES);
    let mut times = all.iter().filter(|clues| clues.is_time() && !clues.declared.is_generated && !is_other(clues));
    let is_clock = |clues: &&Clues| {
        let default = plain(clues.declared.default.as_deref().unwrap_or_default());
        let clocks = [
            "now",
            "currenttimestamp",
            "localtimestamp",
            "clocktimestamp",
            "statementtimestamp",
            "transactiontimestamp",
        ];
        clocks.iter().any(|clock| default.contains(clock)) && !default.contains("interval")
    };
    let by_default = times.clone().find(is_clock);
    let required = times.find(|clues| clues.declared.is_required && clues.declared.default.is_none());
    find(CREATED_AT, all, Clues::is_time).or_else(|| Some((by_default.or(required)?, false)))
}

/// The best of [`find_all`].
pub(in crate::mapping) fn find(names: Names, clues: &[Clues], fits: impl Fn(&Clues) -> bool) -> Option<(&Clues, bool)> {
    find_all(names, clues, fits).into_iter().next()
}

/// The best first, each with whether its name leaves no doubt. A column comes once for each name that it fits.
pub(in crate::mapping) fn find_all(
    names: Names,
    clues: &[Clues],
    fits: impl Fn(&Clues) -> bool,
) -> Vec<(&Clues, bool)> {
    let mut is_sure = true;
    let mut found = Vec::new();
    for name in names.split_whitespace() {
        is_sure &= name != "|";
        let is_named = |clues: &&Clues| match (name.strip_prefix('*'), plain(&clues.column.name)) {
            (Some(ending), own) => own.ends_with(ending),
            (None, own) => own == name,
        };
        let fitting = clues.iter().filter(is_named).filter(|clues| fits(clues) && !clues.declared.is_generated);
        found.extend(fitting.map(|clues| (clues, is_sure)));
    }
    found
}

impl Clues {
    /// Whether its `words` are worth reading.
    pub(crate) fn may_be_status(&self) -> bool {
        self.is_named(STATUS)
    }

    fn is_named(&self, names: Names) -> bool {
        find(names, std::slice::from_ref(self), |_| true).is_some()
    }

    pub(in crate::mapping) fn may_be_attempts(&self) -> bool {
        self.is_integer() && self.is_named(ATTEMPTS)
    }

    pub(crate) fn is_flag(&self) -> bool {
        self.column.type_oid == types::BOOL
    }

    pub(in crate::mapping) fn is_json(&self) -> bool {
        matches!(self.column.type_oid, types::JSON | types::JSONB)
    }

    pub(in crate::mapping) fn is_integer(&self) -> bool {
        types::is_integer(self.column.type_oid)
    }

    pub(in crate::mapping) fn is_time(&self) -> bool {
        types::is_time(self.column.type_oid)
    }

    pub(in crate::mapping) fn may_be_not_before(&self) -> bool {
        Role::NotBefore.fits(self.column.type_oid)
    }

    pub(in crate::mapping) fn may_be_key(&self) -> bool {
        let name = plain(&self.column.name);
        !["partition", "idempotency", "dedup", "ordering", "shard", "group"].iter().any(|start| name.starts_with(start))
    }

    /// Whether it can hold a JSON object, and has nothing else in it.
    pub(in crate::mapping) fn may_be_headers(&self) -> bool {
        let is_object = |text: &String| text.trim_start().starts_with('{') || matches!(text.trim(), "" | "[]" | "null");
        self.declared.type_name.ends_with("hstore")
            || (self.is_json() || self.declared.is_text_like) && self.samples.iter().all(is_object)
    }

    pub(in crate::mapping) fn sql(&self) -> String {
        column_sql(&self.column.name)
    }
}
