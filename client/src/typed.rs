//! Events as types of the application.

use std::borrow::Cow;
use std::sync::Arc;

use serde::Serialize;

use crate::{Error, Event};

/// Ties a type to its topic, its name and its keys, so that [`enqueue`](crate::enqueue) takes a value of it.
pub trait TypedEvent: Payload {
    /// The topic.
    const TOPIC: &'static str;
    /// What consumers know it by: see [`Event::event_type`].
    const TYPE: &'static str;
    /// The table, if it is not `outbox_messages`: see [`Event::table`].
    const TABLE: Option<&'static str> = None;

    /// What the order is kept by, usually the entity's id. Events without one keep no order.
    fn partition_key(&self) -> Option<String>;

    /// What tells this event from the others *of its type*, so that a retried request enqueues it once. The stored key
    /// is `TOPIC:TYPE:KEY`. Without one, every call enqueues an event.
    fn dedup_key(&self) -> Option<String> {
        None
    }

    /// Adds whatever else the event has, such as headers or a time.
    fn complete(&self, event: Event) -> Event {
        event
    }
}

/// How a [`TypedEvent`] is written. Whatever is `Serialize` is written as JSON, and any other type says how:
///
/// ```
/// use outbox_relay_client::{Error, Event, Payload};
///
/// struct Reading(u32);
///
/// impl Payload for Reading {
///     fn for_topic(&self, topic: &str) -> Result<Event, Error> {
///         Ok(Event::bytes(topic, self.0.to_be_bytes()))
///     }
/// }
/// ```
pub trait Payload {
    /// An event for this topic that has this value as its payload.
    fn for_topic(&self, topic: &str) -> Result<Event, Error>;
}

impl<T: Serialize> Payload for T {
    fn for_topic(&self, topic: &str) -> Result<Event, Error> {
        Event::new(topic, self)
    }
}

/// What can be enqueued: an [`Event`], or a [`TypedEvent`]. An enum of several typed events can implement it too.
#[diagnostic::on_unimplemented(note = "implement `TypedEvent` for it, or pass an `Event`")]
pub trait ToEvent {
    /// The event. `into_owned` gives one that can be changed, or put in a batch with those of other types.
    fn to_event(&self) -> Result<Cow<'_, Event>, Error>;
}

impl<T: TypedEvent> ToEvent for T {
    fn to_event(&self) -> Result<Cow<'_, Event>, Error> {
        let mut event = self.for_topic(T::TOPIC)?.event_type(T::TYPE);
        if let Some(key) = self.dedup_key() {
            // A topic has no colon, and with none in the type either, no two events can share a key by chance.
            let name = T::TYPE.replace('%', "%25").replace(':', "%3A");
            event = event.dedup_key(format!("{}:{name}:{key}", T::TOPIC));
        }
        if let Some(key) = self.partition_key() {
            event = event.partition_key(key);
        }
        if let Some(table) = T::TABLE {
            event = event.table(table);
        }
        Ok(Cow::Owned(self.complete(event)))
    }
}

macro_rules! as_it_is {
    ($($holder:ty),*) => {$(
        impl ToEvent for $holder {
            fn to_event(&self) -> Result<Cow<'_, Event>, Error> {
                Ok(Cow::Borrowed(self))
            }
        }
    )*};
}

as_it_is!(Event, &Event, Box<Event>, Arc<Event>, Cow<'_, Event>);
