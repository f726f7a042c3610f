//! The figures of one draining, from samples taken along the way.

use std::time::Instant;

use crate::stage::{cpu_seconds, family_cpu_seconds, resident_mib};

#[derive(Clone, Copy)]
pub(crate) struct Sample {
    at: Instant,
    pub(crate) events: f64,
    own_cpu_s: f64,
    server_cpu_s: f64,
    resident_mib: f64,
}

impl Sample {
    pub(crate) fn take(events: f64, own_pid: u32, server_pid: u32) -> Self {
        Self {
            at: Instant::now(),
            events,
            own_cpu_s: cpu_seconds(own_pid),
            server_cpu_s: family_cpu_seconds(server_pid),
            resident_mib: resident_mib(own_pid),
        }
    }

    fn rate_since(&self, earlier: &Self) -> f64 {
        (self.events - earlier.events) / (self.at - earlier.at).as_secs_f64()
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Run {
    pub(crate) events_per_s: f64,
    pub(crate) own_cpu_us: f64,
    pub(crate) server_cpu_us: f64,
    pub(crate) peak_mib: f64,
    pub(crate) first_record_s: f64,
    /// The rate in each fifth of the backlog, and the resident MiB at its end.
    pub(crate) fifths: [(f64, f64); 5],
}

impl Run {
    /// With `warms_up`, the first half is left out. That would flatter a contender that reads ahead.
    pub(crate) fn of(samples: &[Sample], started: Instant, peak_mib: f64, warms_up: bool) -> Self {
        let last = samples.last().unwrap();
        let at = |share: f64| samples.iter().find(|sample| sample.events >= last.events * share).unwrap();
        let first = at(if warms_up { 0.5 } else { 0.0 });
        let micros_each = |seconds: f64| seconds * 1e6 / (last.events - first.events);
        Self {
            events_per_s: last.rate_since(first),
            own_cpu_us: micros_each(last.own_cpu_s - first.own_cpu_s),
            server_cpu_us: micros_each(last.server_cpu_s - first.server_cpu_s),
            peak_mib,
            first_record_s: (samples[0].at - started).as_secs_f64(),
            fifths: std::array::from_fn(|fifth| {
                let from = at(fifth as f64 / 5.0);
                let to = at((fifth + 1) as f64 / 5.0);
                (to.rate_since(from), to.resident_mib)
            }),
        }
    }

    /// For work that keeps one core of the server busy and involves no other process.
    pub(crate) fn in_server(events_per_s: f64) -> Self {
        Self {
            events_per_s,
            own_cpu_us: f64::NAN,
            server_cpu_us: 1e6 / events_per_s,
            peak_mib: f64::NAN,
            first_record_s: f64::NAN,
            fifths: [(f64::NAN, f64::NAN); 5],
        }
    }
}
