//! `handover`
