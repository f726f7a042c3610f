//! Empty so far.

use std::sync::Arc;

use crate::report::Report;
use crate::support::Kafka;

pub(crate) fn run(_: &Arc<Kafka>, _: &mut Report) {}
