//! How `drop` tells the running relays, wherever they are, what to do with a database.
//!
//! An order is an advisory lock, which a fleet sees from its one connection to the server. It ends with the connection of
//! `drop`, so a `drop` that fails or is interrupted leaves the database relayed as before.

/// The later overrides the earlier.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Order {
    /// Send all that has committed, and then stop.
    CatchUp,
    /// Stop, and do not connect again.
    LetGo,
}

impl Order {
    pub(super) const ALL: [Self; 2] = [Self::CatchUp, Self::LetGo];

    pub(super) fn lock_key(self, slot: &str) -> i32 {
        let word = match self {
            Self::CatchUp => "catch up",
            Self::LetGo => "let go",
        };
        crc32fast::hash(format!("{word} {slot}").as_bytes()).cast_signed()
    }

    #[cfg(feature = "cli")]
    pub(crate) fn statement(self, slot: &str) -> String {
        format!("select pg_advisory_lock_shared(hashtext('outbox_relay.drop'), '{}'::int)", self.lock_key(slot))
    }
}
