//! Where a replay and a repair put their events.
