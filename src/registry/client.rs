//! Turns a question into requests, and the reply into an answer.

use std::sync::Arc;

use super::connection::{Connection, Failure, Reply};
use super::{apicurio, confluent};
use crate::clock::unix_time_us;
use crate::config::Settings;
use crate::error::{Error, ErrorKind, Reason, Result, printable};
use crate::mapping::is_legal_topic;
use crate::mapping::schemas::{Answer, Api, Choice, Ids, Question, Schemas, Subject, Texts};

const STRANGE: &str = "its answer is not that of a schema registry; check registry.url and registry.api";

pub(crate) struct Registry {
    connection: Connection,
    schemas: Arc<Schemas>,
}

impl Registry {
    /// It contacts nothing yet.
    pub(crate) fn new(settings: &Settings) -> Option<Self> {
        Some(Self {
            connection: Connection::new(settings.registry.as_ref()?),
            schemas: settings.rules.schemas.clone()?,
        })
    }

    /// Afterwards the mapping has its answer. Fails if the registry cannot be asked.
    pub(crate) async fn ask(&mut self, question: Question) -> Result<()> {
        let asked_at_us = unix_time_us();
        let refusal = |summary: &str, cause: Reason| {
            let whole = format!("{summary}, under subject {:?}", question.subject.name);
            Answer::Refused(cause.after(&Reason::quoting(summary, whole)))
        };
        let is_to_register = question.derived.is_some() && self.schemas.usage(question.side).choice == Choice::Register;
        let answer = match self.look_up(&question, is_to_register && self.connection.settings.may_register).await {
            Ok((ids, texts)) => Answer::Found(ids, texts),
            // A command that changes nothing shows the id 0 for a schema that `run` would register.
            Err(Failure::Missing(_)) if is_to_register && !self.connection.settings.may_register => {
                Answer::Found(Ids::default(), None)
            }
            Err(Failure::Missing(cause)) => refusal("the schema registry does not have the event's schema", cause),
            Err(Failure::Rejected(cause)) => refusal("the schema registry refuses the event's schema", cause),
            Err(Failure::Withheld(cause)) => {
                // A row may give the subject, so it is named only if it could be a topic's.
                let name = &question.subject.name;
                let subject = if is_legal_topic(name) { format!("subject {name}") } else { "a subject".to_owned() };
                let cause = format!("{subject} of the schema registry cannot be used: {cause}");
                if !self.schemas.may_defer() {
                    return Err(Error::unavailable(cause));
                }
                Answer::Withheld(cause)
            }
            Err(_) if self.schemas.make_do(&question, asked_at_us) => return Ok(()),
            Err(Failure::Trouble(cause)) => return Err(self.trouble(cause)),
            Err(Failure::Strange) => return Err(self.trouble(STRANGE.into())),
        };
        self.schemas.learn(question, answer, asked_at_us);
        Ok(())
    }

    /// Passes if it lets us in, and answers as a registry does.
    pub(crate) async fn probe(&mut self) -> Result<()> {
        let subject = Subject { group: "default".to_owned(), name: "outbox-relay-check".to_owned() };
        match self.by_version(&subject, "latest").await {
            #[expect(clippy::disallowed_methods, reason = "the question had nothing of a row")]
            Err(Failure::Trouble(cause)) => Err(self.trouble(Reason::plain(printable(cause.whole())))),
            Err(Failure::Strange) => Err(self.trouble(STRANGE.into())),
            _ => Ok(()),
        }
    }

    fn trouble(&self, cause: Reason) -> Error {
        let addresses: Vec<&str> = self.connection.settings.urls.iter().map(|url| url.authority.as_str()).collect();
        Error::because(ErrorKind::Unavailable, cause).during(format!("the schema registry at {}", addresses.join(", ")))
    }

    async fn look_up(&mut self, question: &Question, registers: bool) -> Reply<(Ids, Option<Texts>)> {
        let schemas = self.schemas.clone();
        let (usage, subject, connection) = (schemas.usage(question.side), &question.subject, &mut self.connection);
        let stored = |(ids, texts)| (ids, Some(texts));
        let choice = question.pinned_id.map_or_else(|| usage.choice.clone(), Choice::Id);
        match (&question.derived, &choice, schemas.api) {
            (Some(schema), _, Api::Confluent) => Ok((
                confluent::by_content(connection, &subject.name, &schema.whole, registers, usage.normalizes).await?,
                None,
            )),
            (Some(schema), _, Api::Apicurio) => Ok((apicurio::by_content(connection, schema, registers).await?, None)),
            (None, Choice::Id(id), Api::Confluent) => confluent::by_id(connection, *id).await.map(stored),
            (None, Choice::Id(id), Api::Apicurio) => {
                apicurio::by_id(connection, *id, usage.uses_content_id).await.map(stored)
            }
            (None, Choice::Version(version), _) => self.by_version(subject, version).await.map(stored),
            (None, Choice::Register | Choice::Find, _) => self.by_version(subject, "latest").await.map(stored),
        }
    }

    async fn by_version(&mut self, subject: &Subject, version: &str) -> Reply<(Ids, Texts)> {
        match self.schemas.api {
            Api::Confluent => confluent::by_version(&mut self.connection, &subject.name, version).await,
            Api::Apicurio => apicurio::by_version(&mut self.connection, subject, version).await,
        }
    }
}
