//! The W3C's `traceparent` header.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::mapping::Record;

pub(super) const HEADER: &str = "traceparent";
const SAMPLED: u8 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct TraceParent {
    pub(super) trace_id: [u8; 16],
    pub(super) span_id: [u8; 8],
    pub(super) flags: u8,
}

/// Consumers take the last header of a name.
pub(super) fn header<'a>(record: &'a Record, name: &str) -> Option<&'a [u8]> {
    record.raw_headers().filter(|(own, _)| *own == name.as_bytes()).last()?.1
}

fn bytes<const N: usize>(digits: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(digits, &mut bytes).ok()?;
    (!digits.iter().any(u8::is_ascii_uppercase)).then_some(bytes)
}

impl TraceParent {
    /// `None` unless the record has one that is valid and sampled.
    pub(super) fn sampled(record: &Record) -> Option<Self> {
        if record.has_sampled_trace() { Self::parse_sampled(header(record, HEADER)?) } else { None }
    }

    /// The form is `00-<trace>-<span>-<flags>`, and a later version may add to it.
    fn parse_sampled(text: &[u8]) -> Option<Self> {
        let [flags] = bytes(text.get(53..55)?).filter(|[flags]| flags & SAMPLED != 0)?;
        let [version] = bytes(&text[..2])?;
        let ends_well = text.len() == 55 || version > 0 && text[55] == b'-';
        let parent = Self { trace_id: bytes(&text[3..35])?, span_id: bytes(&text[36..52])?, flags };
        let has_ids = parent.trace_id != [0; 16] && parent.span_id != [0; 8];
        (version != 0xff && ends_well && has_ids && [2, 35, 52].iter().all(|&at| text[at] == b'-')).then_some(parent)
    }

    /// The id of the span that ends when this record is acknowledged. It follows from the record, so that a copy which was sent
    /// before a crash names the span that the next run exports.
    pub(super) fn own_span_id(&self, record: &Record) -> [u8; 8] {
        let event = (record.topic(), record.id(), record.key(), record.value(), record.timestamp_ms());
        BuildHasherDefault::<DefaultHasher>::default().hash_one((self.span_id, event)).max(1).to_be_bytes()
    }

    pub(super) fn text(&self) -> String {
        format!("00-{}-{}-{:02x}", hex::encode(self.trace_id), hex::encode(self.span_id), self.flags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_valid_and_sampled_header_counts() {
        let parse = |text: &str| TraceParent::parse_sampled(text.as_bytes()).map(|parent| parent.text());
        let good = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
        assert_eq!(parse(good).as_deref(), Some(good));
        assert_eq!(parse(&format!("01{}-more", &good[2..])).as_deref(), Some(good));
        for (part, wrong) in
            [("-01", "-02"), ("-01", "-01-"), ("-01", "-1"), ("00-4", "ff-4"), ("4b", "4B"), ("6-0", "6_0")]
        {
            assert_eq!(parse(&good.replace(part, wrong)), None, "{wrong}");
        }
        assert_eq!(parse(&good.replace("00f067aa0ba902b7", &"0".repeat(16))), None);
    }
}
