use proptest::collection::vec;
use proptest::prelude::*;

use super::cursor::DecodeError;
use super::*;
use crate::seeded::check;

fn insert(values: &[Option<Vec<u8>>]) -> Vec<u8> {
    let mut frame = [b"I\0\0\0\x07N".as_slice(), &(values.len() as u16).to_be_bytes()].concat();
    for value in values {
        match value {
            None => frame.push(b'n'),
            Some(bytes) => frame.extend([b"t".as_slice(), &(bytes.len() as u32).to_be_bytes(), bytes].concat()),
        }
    }
    frame
}

fn rows() -> impl Strategy<Value = Vec<Option<Vec<u8>>>> {
    vec(proptest::option::of(vec(any::<u8>(), 0..20)), 0..8)
}

const RELATION: &[u8] = b"R\0\0\0\x07public\0outbox\0d\0\x01\x01id\0\0\0\0\x14\xff\xff\xff\xff";

/// Whatever a frame announces, what comes of it is no larger than a fixed multiple of the frame.
fn assert_bounded(frame: &[u8]) {
    match Message::decode(frame) {
        Ok(Message::Relation(relation)) => assert!(relation.columns.capacity() <= frame.len()),
        Ok(Message::Insert { tuple, .. }) => {
            assert_eq!(tuple.len(), tuple.clone().count());
            assert!(tuple.len() <= frame.len());
        }
        _ => {}
    }
}

#[test]
fn any_bytes_give_a_message_or_an_error() {
    let tag = prop_oneof![proptest::sample::select(b"BCRYIMUDTOA".to_vec()), any::<u8>()];
    let byte = prop_oneof![Just(0), Just(0xff), Just(b'N'), Just(b't'), any::<u8>()];
    check((tag, vec(byte, 0..64)), |(tag, body)| assert_bounded(&[vec![tag], body].concat()));
}

#[test]
fn a_damaged_frame_gives_a_message_or_an_error() {
    let frame = prop_oneof![rows().prop_map(|row| insert(&row)), Just(RELATION.to_vec())];
    check((frame, any::<prop::sample::Index>(), any::<u8>()), |(mut frame, at, byte)| {
        *at.get_mut(&mut frame) = byte;
        assert_bounded(&frame);
    });
}

#[test]
fn an_insert_gives_back_its_values_and_no_prefix_of_it_decodes() {
    check(rows(), |row| {
        let frame = insert(&row);
        let Ok(Message::Insert { relation: 7, tuple }) = Message::decode(&frame) else { panic!("not an insert") };
        assert_eq!(tuple.map(|value| value.map(<[u8]>::to_vec)).collect::<Vec<_>>(), row);
        for length in 0..frame.len() {
            assert_eq!(Message::decode(&frame[..length]), Err(DecodeError::Truncated));
        }
    });
}

#[test]
fn announced_lengths_are_not_trusted() {
    for frame in [b"I\0\0\0\x07N\xff\xfft\xff\xff\xff\xff".as_slice(), b"R\0\0\0\x07a\0b\0d\xff\xff"] {
        assert_eq!(Message::decode(frame), Err(DecodeError::Truncated));
    }
}

#[test]
fn a_commit_gives_its_end_lsn() {
    let frame = [b"C\0".as_slice(), &10u64.to_be_bytes(), &58u64.to_be_bytes(), &[0; 8]].concat();
    assert_eq!(Message::decode(&frame), Ok(Message::Commit { end_lsn: 58 }));
}

#[test]
fn stream_abort_is_ignored_and_every_other_unknown_frame_is_an_error() {
    assert_eq!(Message::decode(b"A\0\0\0\x01\0\0\0\x02"), Ok(Message::Other));
    for tag in (0..=255).filter(|tag| !b"BCRYIMUDTOA".contains(tag)) {
        assert_eq!(Message::decode(&[tag; 40]), Err(DecodeError::Unknown { what: "message", tag }));
    }
}
