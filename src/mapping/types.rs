//! The built-in Postgres types that the mapping tells apart, and their text forms.

use std::borrow::Cow;

pub(crate) const BOOL: u32 = 16;
pub(crate) const BYTEA: u32 = 17;
pub(crate) const INT8: u32 = 20;
pub(crate) const INT2: u32 = 21;
pub(crate) const INT4: u32 = 23;
pub(crate) const TEXT: u32 = 25;
pub(crate) const OID: u32 = 26;
pub(crate) const JSON: u32 = 114;
pub(crate) const FLOAT4: u32 = 700;
pub(crate) const FLOAT8: u32 = 701;
pub(crate) const INET: u32 = 869;
pub(crate) const BPCHAR: u32 = 1042;
pub(crate) const VARCHAR: u32 = 1043;
pub(crate) const DATE: u32 = 1082;
pub(crate) const TIMESTAMP: u32 = 1114;
pub(crate) const TIMESTAMPTZ: u32 = 1184;
pub(crate) const INTERVAL: u32 = 1186;
pub(crate) const JSONB: u32 = 3802;

/// The oid of a built-in type from its name, which is all that the stream tells of a domain's base type.
pub(crate) fn builtin_oid(name: &str) -> Option<u32> {
    const FIRST_USER_OID: u32 = 10_000;
    (1..FIRST_USER_OID)
        .find(|&oid| tokio_postgres::types::Type::from_oid(oid).is_some_and(|known| known.name() == name))
}

pub(crate) fn is_integer(oid: u32) -> bool {
    matches!(oid, INT2 | INT4 | INT8)
}

/// Whether this text is a UUID. Any other id, such as 1, may be used by another table or database too.
pub(crate) fn is_uuid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
        && text.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
}

pub(crate) fn is_time(oid: u32) -> bool {
    matches!(oid, DATE | TIMESTAMP | TIMESTAMPTZ)
}

const NOT_HEX: &str = "a bytea value is not in hex format";

/// The bytes that a value stands for: a `bytea` is decoded, and anything else is its text.
pub(super) fn bytes_of(oid: u32, text: &[u8]) -> Result<Cow<'_, [u8]>, &'static str> {
    if oid != BYTEA {
        return Ok(Cow::Borrowed(text));
    }
    from_hex(hex_digits(text)?).map(Cow::Owned)
}

pub(super) fn from_hex(digits: &[u8]) -> Result<Vec<u8>, &'static str> {
    hex::decode(digits).map_err(|_| NOT_HEX)
}

/// Those of a `bytea`'s text, which are sure to decode.
pub(super) fn hex_digits(text: &[u8]) -> Result<&[u8], &'static str> {
    let is_hex = |digits: &&[u8]| digits.len().is_multiple_of(2) && digits.iter().all(u8::is_ascii_hexdigit);
    text.strip_prefix(b"\\x").filter(is_hex).ok_or(NOT_HEX)
}
