//! The relay's binary, run as a user runs it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Output;
use std::time::Duration;

use super::{PATIENCE, Process, Signal, eventually, seconds, within};

#[derive(Debug)]
pub(crate) struct Finished {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl From<Output> for Finished {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

impl Finished {
    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:#?}");
        self
    }

    #[track_caller]
    pub(crate) fn says(self, text: &str) -> Self {
        assert!(self.stdout.contains(text) || self.stderr.contains(text), "{text:?} is not in {self:#?}");
        self
    }

    #[track_caller]
    pub(crate) fn never_says(self, text: &str) -> Self {
        assert!(!self.stdout.contains(text) && !self.stderr.contains(text), "{text:?} is in {self:#?}");
        self
    }

    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// Dropping it is a SIGKILL.
pub(crate) struct Running {
    pub(crate) process: Process,
    pub(crate) http_port: u16,
}

impl Running {
    /// The status is 0 if nothing listens yet.
    pub(crate) fn get(&self, path: &str) -> (u16, String) {
        let mut response = String::new();
        let exchange = TcpStream::connect(("127.0.0.1", self.http_port)).and_then(|mut stream| {
            stream.set_read_timeout(Some(seconds(10)))?;
            stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: relay\r\n\r\n").as_bytes())?;
            stream.read_to_string(&mut response)
        });
        let parts = exchange.ok().and_then(|_| response.split_once("\r\n\r\n"));
        parts.map_or((0, String::new()), |(head, body)| (head[9..12].parse().unwrap(), body.trim_end().to_owned()))
    }

    pub(crate) fn is(&self, state: &str) -> bool {
        self.get("/readyz") == (200, state.to_owned())
    }

    #[track_caller]
    pub(crate) fn until(&self, state: &str) {
        eventually(&format!("/readyz says {state}"), || self.is(state));
    }

    /// Waits for the cause to show in `/readyz`, and expects it in the log too.
    #[track_caller]
    pub(crate) fn until_unready(&self, limit: Duration, cause: &str) {
        within(
            limit,
            &format!("/readyz names {cause}"),
            || matches!(self.get("/readyz"), (503, body) if body.contains(cause)),
        );
        self.until_logged(cause);
    }

    #[track_caller]
    pub(crate) fn until_logged(&self, text: &str) {
        eventually(&format!("the log says {text}"), || self.process.log().contains(text));
    }

    /// The sum over all label sets that start with `name`.
    pub(crate) fn metric(&self, name: &str) -> f64 {
        let (prefix, body) = (format!("outbox_relay_{name}"), self.get("/metrics").1);
        body.lines()
            .filter(|line| line.starts_with(&prefix))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    #[track_caller]
    pub(crate) fn ends_within(mut self, limit: Duration) -> Finished {
        Finished { code: self.process.wait(limit).code(), stdout: String::new(), stderr: self.process.log() }
    }

    #[track_caller]
    pub(crate) fn terminate(self) -> Finished {
        self.process.signal(Signal::SIGTERM);
        self.ends_within(PATIENCE).exits(0)
    }
}
