//! What goes between a schema's id and Protobuf's bytes, to say which message of the file they are.

use super::Api;
use super::binary::write_long;

/// `message_indexes` is the message's, level by level. Confluent's readers want that, and Apicurio's the message's name.
pub(super) fn write_message(
    api: Api,
    file: &str,
    message_indexes: &[u32],
    out: &mut Vec<u8>,
) -> Result<(), &'static str> {
    match (api, message_indexes) {
        // The first message of a file has a short form.
        (Api::Confluent, [0]) => out.push(0),
        (Api::Confluent, _) => {
            for number in [message_indexes.len() as u32].iter().chain(message_indexes) {
                write_long(out, (*number).into());
            }
        }
        (Api::Apicurio, [index]) => {
            let name = top_level_messages(file)
                .nth(*index as usize)
                .ok_or("the .proto file has no message at the place that protobuf_message gives")?;
            // This is Apicurio's message `Ref`, whose field 1 is the name, behind its length.
            let mut reference = vec![0x0a];
            write_delimited(&mut reference, name.as_bytes());
            write_delimited(out, &reference);
        }
        (Api::Apicurio, _) => return Err("Apicurio's readers find only the messages at a file's top level"),
    }
    Ok(())
}

fn write_delimited(out: &mut Vec<u8>, bytes: &[u8]) {
    let mut length = bytes.len();
    while length >= 0x80 {
        out.push(length as u8 | 0x80);
        length >>= 7;
    }
    out.push(length as u8);
    out.extend_from_slice(bytes);
}

fn top_level_messages(file: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    let mut earlier = ["", ";"];
    tokens(file).filter(move |token| {
        let is_name = depth == 0 && earlier[1] == "message" && [";", "}"].contains(&earlier[0]);
        depth += i32::from(*token == "{") - i32::from(*token == "}");
        earlier = [earlier[1], token];
        is_name
    })
}

/// Words, strings and single signs, without the comments.
fn tokens(mut rest: &str) -> impl Iterator<Item = &str> {
    let is_in_word = |character: char| character.is_alphanumeric() || character == '_';
    let all = std::iter::from_fn(move || {
        rest = rest.trim_start();
        let first = rest.chars().next()?;
        let length = match first {
            '/' if rest.starts_with("//") => rest.find('\n'),
            '/' if rest.starts_with("/*") => rest[2..].find("*/").map(|end| end + 4),
            '"' | '\'' => {
                let mut is_escaped = true;
                let ends = |(_, character): &(usize, char)| {
                    let is_end = *character == first && !is_escaped;
                    is_escaped = *character == '\\' && !is_escaped;
                    is_end
                };
                rest.char_indices().find(ends).map(|(end, _)| end + 1)
            }
            _ if is_in_word(first) => rest.find(|character| !is_in_word(character)),
            _ => Some(first.len_utf8()),
        };
        let (token, after) = rest.split_at(length.unwrap_or(rest.len()));
        rest = after;
        Some(token)
    });
    all.filter(|token| !token.starts_with("//") && !token.starts_with("/*"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn apicurio_gets_the_name_of_a_top_level_message() {
        let file = r#"syntax = "proto3"; package a.message; // message No {
            option note = "\"; message No {"; /* message No */ enum Kind { A = 0; }
            message First { message Inner { string message = 1; } } message Second {}"#;
        let written = |message_indexes: &[u32]| {
            let mut out = Vec::new();
            write_message(Api::Apicurio, file, message_indexes, &mut out).map(|()| out)
        };
        assert_eq!(written(&[0]).unwrap(), b"\x07\x0a\x05First");
        assert_eq!(written(&[1]).unwrap(), b"\x08\x0a\x06Second");
        assert!(written(&[2]).is_err() && written(&[0, 0]).is_err());
    }
}
