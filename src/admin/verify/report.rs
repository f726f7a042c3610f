//! What `verify` found.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value};

use super::digest::{Digest, RowStatus};
use crate::admin::outlet::Withheld;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fate {
    Missing,
    /// A record has its id and other content, or is on another partition.
    Different,
    Duplicated,
    /// The records that may be its own may just as well be those of another database or table.
    Ambiguous,
    /// It has no record, and may have been among those that were trimmed.
    MaybeExpired,
    /// It has no record, and a newer event of its key may have replaced it.
    MaybeCompacted,
    /// It has no record, and on its compacted topic it would come behind a newer event of its key.
    Superseded,
    /// Its row gives no record today, so none can be looked for.
    Unmappable,
    /// It has no id, and its record may be one whose schema the registry does not give.
    UnknownSchema,
    /// It was sent just before or just after a move, and has no record here.
    MaybeMoved,
    Found,
    Pending,
    /// Its `not_before` time has not come.
    Scheduled,
    Held,
    Parked,
    Discarded,
    Redirected,
    /// It is older than its topic's retention time, or than what is left of its partition.
    Expired,
    /// A later record of its key has replaced it.
    Compacted,
    /// Its transaction called `no_events`.
    NoEvent,
    /// The relay sent it to another cluster than this one.
    OtherCluster,
    /// The relay sent it when its topic had another name.
    OtherTopic,
}

impl Fate {
    pub(crate) const FAULTS: [Self; 3] = [Self::Missing, Self::Different, Self::Duplicated];
    /// These cannot be judged.
    pub(crate) const UNDECIDED: [Self; 7] = [
        Self::Ambiguous,
        Self::MaybeExpired,
        Self::MaybeCompacted,
        Self::Superseded,
        Self::Unmappable,
        Self::UnknownSchema,
        Self::MaybeMoved,
    ];
    pub(crate) const OTHERS: [Self; 12] = [
        Self::Found,
        Self::Pending,
        Self::Scheduled,
        Self::Held,
        Self::Parked,
        Self::Discarded,
        Self::Redirected,
        Self::Expired,
        Self::Compacted,
        Self::NoEvent,
        Self::OtherCluster,
        Self::OtherTopic,
    ];
    /// These have no record here, and were not looked for where they went.
    pub(crate) const MOVED: [Self; 3] = [Self::OtherCluster, Self::OtherTopic, Self::MaybeMoved];

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Missing => "missing",
            Self::Different => "different",
            Self::Duplicated => "duplicated",
            Self::Ambiguous => "ambiguous",
            Self::MaybeExpired => "maybe_expired",
            Self::MaybeCompacted => "maybe_compacted",
            Self::Superseded => "superseded",
            Self::Unmappable => "unmappable",
            Self::UnknownSchema => "unknown_schema",
            Self::Found => "found",
            Self::Pending => "pending",
            Self::Held => "held",
            Self::Parked => "parked",
            Self::Discarded => "discarded",
            Self::Redirected => "redirected",
            Self::Expired => "expired",
            Self::Compacted => "compacted",
            Self::NoEvent => "no_event",
            Self::Scheduled => "scheduled",
            Self::OtherCluster => "other_cluster",
            Self::OtherTopic => "other_topic",
            Self::MaybeMoved => "maybe_moved",
        }
    }
}

impl RowStatus {
    /// That of a row without a record, unless it should have one.
    pub(super) fn fate(self) -> Option<Fate> {
        match self {
            Self::Delivered => None,
            Self::Pending => Some(Fate::Pending),
            Self::Parked => Some(Fate::Parked),
            Self::Held => Some(Fate::Held),
            Self::NoEvent => Some(Fate::NoEvent),
            Self::Discarded => Some(Fate::Discarded),
            Self::Redirected => Some(Fate::Redirected),
            Self::Scheduled => Some(Fate::Scheduled),
            Self::OtherCluster => Some(Fate::OtherCluster),
            Self::OtherTopic => Some(Fate::OtherTopic),
            Self::MaybeMoved => Some(Fate::MaybeMoved),
        }
    }
}

/// One event, by name.
pub(crate) struct Listed {
    pub(crate) fate: Fate,
    pub(crate) id: Option<String>,
    pub(crate) topic: Option<String>,
    pub(crate) key: Option<Vec<u8>>,
    /// `None` for a record that has no row.
    pub(crate) table: Option<String>,
    /// The columns that name its row.
    pub(crate) row: Option<Map<String, Value>>,
    /// Its partition and offset.
    pub(crate) location: Option<(i32, i64)>,
    /// What differs, part by part.
    pub(crate) differences: Vec<String>,
}

#[derive(Default)]
pub(crate) struct Report {
    pub(super) counts: BTreeMap<Fate, u64>,
    /// The first few of each fault and each undecided fate, or with `--key` every event, in insertion order.
    pub(crate) listed: Vec<Listed>,
    /// Missing events that were sent.
    pub(crate) repaired: u64,
    /// Missing events that a pause kept from being sent.
    pub(crate) withheld: Withheld,
    /// The keys that were asked for, and that no chosen row and no record has.
    pub(crate) unknown_keys: Vec<String>,
    /// The moves and renames that the relay has stored, in sentences.
    pub(crate) changes: Vec<String>,
    /// A poller or Debezium may have sent the missing events in another form than the settings give.
    pub(crate) may_have_other_forms: bool,
    /// The events that were found as JSON that is written in another way.
    pub(crate) rewritten: u64,
    /// Only the likeliest parts of the topics were read, so a duplicate may have gone uncounted.
    pub(crate) is_partial: bool,
}

impl Report {
    pub(crate) fn count(&self, fate: Fate) -> u64 {
        self.counts.get(&fate).copied().unwrap_or(0)
    }

    pub(crate) fn checked(&self) -> u64 {
        self.counts.values().sum()
    }

    /// Gives a missing event another fate, which it has come to since it was judged.
    pub(super) fn spare(&mut self, fate: Fate) {
        self.counts.insert(Fate::Missing, self.count(Fate::Missing).saturating_sub(1));
        *self.counts.entry(fate).or_default() += 1;
    }
}

/// A row that is to be listed, before its names have been read.
#[derive(Clone, Copy)]
pub(super) struct Noted {
    pub(super) tag: u64,
    pub(super) fate: Fate,
    pub(super) location: Option<(i32, i64)>,
    /// Set if its record is on another.
    pub(super) own_partition: Option<usize>,
}

/// A row that is to be repaired.
pub(super) struct Lost {
    pub(super) tag: u64,
    pub(super) topic: u32,
    pub(super) key: u64,
}

/// Takes the rows' fates in any order.
pub(super) struct Tally {
    pub(super) counts: BTreeMap<Fate, u64>,
    /// For each fate, the first rows by their position.
    noted: BTreeMap<Fate, BTreeMap<i64, Noted>>,
    notes_every_fate: bool,
    /// All missing rows, if they are to be repaired.
    pub(super) lost: Option<Vec<Lost>>,
    /// The topics with a row whose absence nothing explains for certain.
    pub(super) topics_with_absent: BTreeSet<u32>,
    /// Some record has no id, and no row accounts for it.
    pub(super) has_strays: bool,
    /// Such a record may be that of a missing event.
    pub(super) may_have_other_forms: bool,
    pub(super) rewritten: u64,
}

impl Tally {
    pub(super) fn new(notes_every_fate: bool, will_repair: bool) -> Self {
        Self {
            counts: BTreeMap::new(),
            noted: BTreeMap::new(),
            notes_every_fate,
            lost: will_repair.then(Vec::new),
            topics_with_absent: BTreeSet::new(),
            has_strays: false,
            may_have_other_forms: false,
            rewritten: 0,
        }
    }

    pub(super) fn has_absent(&self) -> bool {
        !self.topics_with_absent.is_empty()
    }

    pub(super) fn has_any(&self, fates: &[Fate]) -> bool {
        fates.iter().any(|fate| self.counts.contains_key(fate))
    }

    pub(super) fn add(&mut self, row: &Digest, fate: Fate, record: Option<&Digest>, own_partition: Option<usize>) {
        if !row.is_chosen {
            return;
        }
        *self.counts.entry(fate).or_default() += 1;
        if let Some(lost) = self.lost.as_mut()
            && fate == Fate::Missing
        {
            lost.push(Lost { tag: row.tag, topic: row.topic, key: row.key });
        }
        let is_undecided = Fate::UNDECIDED.contains(&fate);
        if (fate == Fate::Missing || is_undecided) && row.topic != Digest::NO_TOPIC {
            self.topics_with_absent.insert(row.topic);
        }
        if self.notes_every_fate || is_undecided || Fate::FAULTS.contains(&fate) {
            let noted = self.noted.entry(fate).or_default();
            let location = record.map(|record| (record.partition, record.position));
            noted.insert(row.position, Noted { tag: row.tag, fate, location, own_partition });
            if noted.len() > if self.notes_every_fate { 100 } else { 10 } {
                noted.pop_last();
            }
        }
    }

    pub(super) fn noted(&self) -> Vec<Noted> {
        self.noted.values().flat_map(BTreeMap::values).copied().collect()
    }
}
